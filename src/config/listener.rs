//! A listener's settings.

use serde::Deserialize;

use super::{ConfigError, ListenAddress, Name, Period};

/// An address that clients connect to, and what happens to their connections.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ListenerConfig {
    /// Such as `127.0.0.1:8080`. `:8080` is every address of both families.
    pub address: ListenAddress,
    /// The pool that serves the connections.
    pub pool: Option<Name>,
    /// How long a connection may carry no bytes. The default is 1h.
    #[serde(default = "seconds::<3600>")]
    pub idle_timeout: Period,
    /// The idle time allowed once one direction has ended. The default is 1m.
    #[serde(default = "seconds::<60>")]
    pub half_closed_timeout: Period,
    /// The silence before TCP keepalive probes start, on both legs. The default is 60s.
    #[serde(default = "seconds::<60>")]
    pub keepalive: Period,
}

pub(super) const fn seconds<const N: u64>() -> Period {
    Period::seconds(N)
}

impl ListenerConfig {
    /// The names of the pools that connections can reach.
    pub fn pools(&self) -> impl Iterator<Item = &Name> {
        self.pool.iter()
    }

    pub(super) fn check(&self) -> Result<(), ConfigError> {
        if self.pool.is_none() {
            return Err(ConfigError::new("the key `pool` is missing"));
        }
        // The kernel counts keepalive in whole seconds, in 15 bits.
        if !(1..=32767).contains(&self.keepalive.0.as_secs()) {
            return Err(ConfigError::new("expected a duration from 1s to 9h").under("keepalive"));
        }
        Ok(())
    }
}
