//! Listening sockets: binding new ones, and keeping those that are still wanted.
//!
//! All the workers share one socket for each address. With `SO_REUSEPORT` a second instance could
//! silently take part of the traffic, and a change of `workers` would lose queued clients.

use std::collections::BTreeMap;
use std::io;
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use rustix::io::Errno;
use rustix::net::{self, AddressFamily, SocketFlags, SocketType, sockopt};

use crate::config::{Binding, Config, Name};

#[derive(Clone)]
pub struct Bound {
    pub socket: Arc<OwnedFd>,
    /// What the configuration asked for.
    pub binding: Binding,
    /// What the kernel gave, which differs for port 0.
    pub address: SocketAddr,
}

impl Bound {
    pub fn open(binding: Binding) -> Result<Self> {
        let bound = Self::bind(binding, false)?;
        bound.listen()?;
        Ok(bound)
    }

    fn bind(binding: Binding, is_shared: bool) -> Result<Self> {
        let bind = |address: SocketAddr| {
            let family = if address.is_ipv4() { AddressFamily::INET } else { AddressFamily::INET6 };
            let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
            let socket = net::socket_with(family, SocketType::STREAM, flags, None)?;
            sockopt::set_socket_reuseaddr(&socket, true)?;
            sockopt::set_socket_reuseport(&socket, is_shared)?;
            // Before the first client can arrive. The rest is set with the listener's settings.
            sockopt::set_tcp_nodelay(&socket, true)?;
            if address.is_ipv6() {
                sockopt::set_ipv6_v6only(&socket, !binding.dual_stack)?;
            }
            net::bind(&socket, &address)?;
            let address = net::getsockname(&socket)?.try_into()?;
            Ok(Self { socket: Arc::new(socket), binding, address })
        };
        match bind(binding.address) {
            // A kernel without IPv6: "every address" is then every IPv4 address.
            Err(Errno::AFNOSUPPORT) if binding.dual_stack => {
                bind(([0, 0, 0, 0], binding.address.port()).into())
            }
            result => result,
        }
        .map_err(|error| explain(binding.address, error))
    }

    fn listen(&self) -> Result<()> {
        // The kernel lowers this to net.core.somaxconn.
        net::listen(&self.socket, i32::MAX).map_err(|error| explain(self.address, error))
    }
}

/// A socket for each listener of `config`, taken from `present` where one fits.
pub fn for_listeners(
    config: &Config,
    present: &BTreeMap<Name, Bound>,
) -> Result<BTreeMap<Name, Bound>> {
    let (mut all, mut fresh, mut shared) = (BTreeMap::new(), Vec::new(), Sharing::default());
    for (name, listener) in &config.listeners {
        let binding = config.binding(listener);
        let fits = |(owner, old): &(&Name, &Bound)| {
            old.binding == binding && (binding.address.port() != 0 || *owner == name)
        };
        if let Some((_, kept)) = present.iter().find(fits) {
            all.insert(name.clone(), kept.clone());
            continue;
        }
        let in_the_way: Vec<&Bound> =
            present.values().filter(|old| old.binding.overlaps(binding)).collect();
        in_the_way.iter().for_each(|old| shared.add(old));
        let bound = Bound::bind(binding, !in_the_way.is_empty())
            .with_context(|| format!("listener `{name}`"))?;
        shared.0.push(bound.socket.clone());
        fresh.push(name);
        all.insert(name.clone(), bound);
    }
    // Last, so that a failure to bind one address strands no client on another.
    for name in fresh {
        all[name].listen().with_context(|| format!("listener `{name}`"))?;
    }
    Ok(all)
}

/// Sockets that share their port for a moment, so that a listener can move between overlapping
/// addresses, such as 127.0.0.1:80 and :80, with no gap.
#[derive(Default)]
struct Sharing(Vec<Arc<OwnedFd>>);

impl Sharing {
    fn add(&mut self, bound: &Bound) {
        _ = sockopt::set_socket_reuseport(&bound.socket, true);
        self.0.push(bound.socket.clone());
    }
}

impl Drop for Sharing {
    fn drop(&mut self) {
        self.0.iter().for_each(|socket| _ = sockopt::set_socket_reuseport(socket, false));
    }
}

fn explain(address: SocketAddr, error: Errno) -> anyhow::Error {
    let cause = match error {
        Errno::ADDRINUSE => format!(
            "the address is in use; stop the program that has it (`ss -ltnp sport = :{}` names it) or choose another port",
            address.port()
        ),
        Errno::ACCESS => {
            "permission denied; a port below 1024 needs CAP_NET_BIND_SERVICE, which the \
                          systemd unit grants; or choose a higher port"
                .to_owned()
        }
        Errno::ADDRNOTAVAIL => {
            "this machine has no such address; choose one that `ip address` lists".to_owned()
        }
        other => io::Error::from(other).to_string(),
    };
    anyhow!("cannot listen on {address}: {cause}")
}
