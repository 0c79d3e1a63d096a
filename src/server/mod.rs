//! The process: its start, its signals and its end.

mod apply;
mod descriptors;
mod origin;
mod sockets;
mod systemd;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use arc_swap::ArcSwap;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;

pub use origin::Origin;

use crate::admin::{Door, Instance, Topology};
use crate::config::{Binding, Config, Name};
use crate::log;
use crate::proxy::{Entrance, Workers};
use descriptors::Budget;
use sockets::Bound;

/// Called once the instance is ready, with its topology and the address of its admin port.
pub type OnReady = Box<dyn FnOnce(&Topology, SocketAddr) + Send>;

struct Server {
    instance: Arc<Instance>,
    /// The socket of each listener.
    bound: BTreeMap<Name, Bound>,
    admin_port: Bound,
    doors: Vec<Door>,
    /// The probes and the discovery of each configured pool.
    observers: BTreeMap<Name, JoinSet<()>>,
    probe_permits: Arc<Semaphore>,
    pipes: usize,
}

struct Signals {
    terminate: Signal,
    interrupt: Signal,
}

impl Signals {
    fn catch() -> std::io::Result<Self> {
        Ok(Self {
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
        })
    }

    async fn stop(&mut self) {
        tokio::select! {
            _ = self.terminate.recv() => {}
            _ = self.interrupt.recv() => {}
        }
    }
}

/// Serves until told to stop.
pub fn run(origin: Origin, on_ready: OnReady) -> Result<()> {
    let config = origin.load()?;
    descriptors::raise_limit();
    log::start(config.log)?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = runtime.block_on(async {
        let signals = Signals::catch()?;
        let mut server = Server::start(config).await?;
        server.announce_when_ready(on_ready);
        server.serve(signals).await
    });
    log::flush();
    runtime.shutdown_background();
    outcome
}

impl Server {
    async fn start(config: Config) -> Result<Self> {
        let bound = sockets::for_listeners(&config, &BTreeMap::new())?;
        let admin_port = Bound::open(Binding::of(config.admin.address.0))
            .context("the admin port (`admin.address`, or --admin)")?;
        let (budget, count) = (Budget::now(), config.worker_count());
        let pipes_each = budget.pipes_for_each_of(count);
        let workers = Workers::start(count, pipes_each).context("cannot start the workers")?;
        let config = Arc::new(config);
        let instance = Arc::new(Instance {
            topology: ArcSwap::from_pointee(Topology::empty(config.clone())),
            workers,
            journal: Arc::default(),
            stopping: AtomicBool::new(false),
        });
        let mut server = Self {
            instance,
            bound: BTreeMap::new(),
            admin_port,
            doors: Vec::new(),
            observers: BTreeMap::new(),
            probe_permits: Arc::new(Semaphore::new(budget.probes())),
            pipes: pipes_each * count,
        };
        server.apply(config, bound).await;
        server.open().await?;
        Ok(server)
    }

    /// Starts to accept, on the listeners and on the admin port.
    async fn open(&mut self) -> Result<()> {
        self.measure_room();
        self.instance.workers.set_entrances(self.entrances(), Vec::new()).await;
        let limit = Budget::now().admin_connections();
        self.doors = vec![Door::open(&self.admin_port.socket, self.instance.clone(), limit)?];
        Ok(())
    }

    fn entrances(&self) -> Vec<Entrance> {
        let routes = &self.instance.topology.load().routes;
        let entrance = |(name, bound): (&Name, &Bound)| Entrance {
            socket: bound.socket.clone(),
            route: routes[name].clone(),
        };
        self.bound.iter().map(entrance).collect()
    }

    /// Done each second, because the limit can be changed from outside.
    fn measure_room(&self) {
        let workers = &self.instance.workers;
        let room = Budget::now().connections(workers.loads().len(), self.pipes, self.bound.len());
        workers.room.store(room, Relaxed);
    }

    fn announce_when_ready(&self, on_ready: OnReady) {
        let (topology, admin) = (self.instance.topology.load_full(), self.admin_port.address);
        tokio::spawn(async move {
            for pool in topology.configured_pools() {
                pool.until(|snapshot| snapshot.ready).await;
            }
            tracing::info!(%admin, version = env!("CARGO_PKG_VERSION"), pid = std::process::id(), "ready");
            systemd::ready("Serving");
            on_ready(&topology, admin);
        });
    }

    async fn serve(&mut self, mut signals: Signals) -> Result<()> {
        let workers = self.instance.workers.clone();
        let mut second = tokio::time::interval(Duration::from_secs(1));
        loop {
            tokio::select! {
                () = signals.stop() => break,
                () = workers.death.notified() => {
                    _ = tokio::time::timeout(Duration::from_secs(1), workers.cut_all()).await;
                    bail!("a worker has died, so the process ends; please report the panic above");
                }
                _ = second.tick() => self.measure_room(),
            }
        }
        self.stop(signals).await;
        Ok(())
    }

    async fn stop(&mut self, mut signals: Signals) {
        let (workers, patience) =
            (self.instance.workers.clone(), self.instance.topology.load().config.shutdown_timeout);
        self.instance.stopping.store(true, Relaxed);
        systemd::stopping(patience.0);
        let drained = async {
            workers.set_entrances(Vec::new(), self.entrances()).await;
            self.bound.clear();
            tracing::info!(open = workers.open(), %patience, "stopping; a second signal ends the wait");
            while workers.open() > 0 {
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
        };
        tokio::select! {
            _ = tokio::time::timeout(patience.0, drained) => {}
            () = signals.stop() => {}
        }
        let cut = tokio::time::timeout(Duration::from_secs(5), workers.cut_all()).await;
        tracing::info!(cut = cut.ok(), "stopped");
    }
}
