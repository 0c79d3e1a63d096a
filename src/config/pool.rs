//! A pool's settings.

use serde::{Deserialize, Serialize};

use super::{BackendEntry, ConfigError, Endpoint, HealthCheck, Period, backend};
use crate::placement::Algorithm;

/// A set of backends, and how connections are placed on them.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct PoolConfig {
    /// The backends.
    pub backends: Vec<BackendEntry>,
    /// How keys are mapped to backends.
    pub algorithm: AlgorithmName,
    /// What is hashed. The default, `five_tuple`, keeps no client on one backend.
    hash_key: Option<HashKey>,
    /// Seeds the key's hash. A private value keeps clients from choosing their backend.
    hash_seed: Option<u64>,
    /// For `maglev`: the number of slots, a prime. The default is 65537.
    table_size: Option<u32>,
    /// The time allowed for one attempt to connect. The default is 2s.
    pub connect_timeout: Period,
    /// Further backends to try after a failure to connect. The default is 3.
    pub retries: u16,
    /// What happens when every backend is down.
    pub when_all_down: WhenAllDown,
    /// Failures to connect in a row that take a backend down. The default is 3, and 0 is never.
    pub eject_after: u32,
    /// How backends are probed.
    pub health_check: HealthCheck,
}

impl Default for PoolConfig {
    fn default() -> Self {
        Self {
            backends: Vec::new(),
            algorithm: AlgorithmName::Maglev,
            hash_key: None,
            hash_seed: None,
            table_size: None,
            connect_timeout: Period::seconds(2),
            retries: 3,
            when_all_down: WhenAllDown::TryAll,
            eject_after: 3,
            health_check: HealthCheck::default(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum AlgorithmName {
    Maglev,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum HashKey {
    FiveTuple,
    SourceIp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum WhenAllDown {
    TryAll,
    Reject,
}

impl PoolConfig {
    pub fn of(backends: Vec<BackendEntry>) -> Self {
        Self { backends, ..Self::default() }
    }

    /// The entries that discovery must look up.
    pub fn looked_up(&self) -> impl Iterator<Item = &BackendEntry> {
        self.backends.iter().filter(|entry| !matches!(entry.endpoint, Endpoint::Address(_)))
    }

    pub fn hash_key(&self) -> HashKey {
        self.hash_key.unwrap_or(HashKey::FiveTuple)
    }

    pub fn hash_seed(&self) -> u64 {
        self.hash_seed.unwrap_or(0)
    }

    pub fn placement(&self) -> Algorithm {
        match self.algorithm {
            AlgorithmName::Maglev => {
                Algorithm::Maglev { table_size: self.table_size.unwrap_or(65537) }
            }
        }
    }

    pub(super) fn check(&self) -> Result<(), ConfigError> {
        if self.backends.is_empty() {
            return Err(ConfigError::new("a pool needs at least one backend").under("backends"));
        }
        backend::check_list(&self.backends).map_err(|error| error.under("backends"))?;
        self.health_check.check().map_err(|error| error.under("health_check"))?;
        let weights: Vec<u32> = self.backends.iter().map(|entry| entry.weight.into()).collect();
        let fits = self.placement().check(&weights);
        fits.map_err(|error| ConfigError::new(error).under("table_size"))
    }
}
