//! The admin port: views of the instance's state, and commands sent to it as messages.

mod families;
mod http;
mod metrics;
mod process;
mod routes;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use arc_swap::ArcSwap;

pub use http::Door;

use crate::config::{Config, Name};
use crate::pool::{Journal, Pool, Pools};
use crate::proxy::{Listener, Route, Workers};

/// The running balancer, as the admin routes see it.
pub struct Instance {
    pub topology: ArcSwap<Topology>,
    pub workers: Arc<Workers>,
    pub journal: Arc<Journal>,
    pub stopping: AtomicBool,
}

/// What one configuration has set up.
pub struct Topology {
    pub config: Arc<Config>,
    pub routes: BTreeMap<Name, Arc<Route>>,
    /// With those that are no longer configured, until they have drained.
    pub listeners: BTreeMap<Name, Arc<Listener>>,
    pub pools: Pools,
}

impl Topology {
    /// Before the configuration has been put into effect.
    pub fn empty(config: Arc<Config>) -> Self {
        Self { config, routes: BTreeMap::new(), listeners: BTreeMap::new(), pools: Pools::new() }
    }

    pub fn configured_pools(&self) -> impl Iterator<Item = &Arc<Pool>> {
        self.config.pools.keys().filter_map(|name| self.pools.get(name))
    }

    /// The configured pools, and removed ones that still have connections.
    fn pools_in_use(&self) -> impl Iterator<Item = &Arc<Pool>> {
        self.pools.values().filter(|p| self.config.pools.contains_key(&p.name) || p.open.get() > 0)
    }

    fn listeners_in_use(&self) -> impl Iterator<Item = &Arc<Listener>> {
        self.listeners.values().filter(|l| self.routes.contains_key(&l.name) || l.active.get() > 0)
    }
}

impl Instance {
    /// Why it should be sent no traffic, if so.
    fn unready(&self) -> Option<&'static str> {
        let topology = self.topology.load();
        if self.stopping.load(Relaxed) {
            Some("stopping")
        } else if topology.routes.is_empty()
            || !topology.configured_pools().all(|p| p.snapshot().ready)
        {
            Some("starting")
        } else {
            None
        }
    }
}
