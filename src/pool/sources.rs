//! From a pool's entries, and what discovery has found for them, to one list of backends.

use std::collections::{BTreeMap, HashSet};

use serde::{Deserialize, Serialize};

use super::Spec;
use crate::clock::Moment;
use crate::config::{Endpoint, MAX_BACKENDS, Name, PoolConfig};
use crate::placement::Error;

/// What is known of an entry that has to be looked up.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Source {
    /// The last good list.
    pub specs: Vec<Spec>,
    pub last_success: Option<Moment>,
    /// Why the latest look-up failed, if it did.
    pub error: Option<String>,
    pub errors: u64,
}

/// By the entry's endpoint as text. An entry that has not yet answered is absent.
pub type Sources = BTreeMap<String, Source>;

/// In the order of the entries. Where two give the same name, the first wins. The second value is
/// how many backends the pool had no room for.
pub fn merge(
    config: &PoolConfig,
    sources: &Sources,
    overridden: impl Fn(&Name) -> Option<u16>,
) -> (Vec<Spec>, usize) {
    let mut specs = Vec::new();
    for entry in &config.backends {
        match &entry.endpoint {
            Endpoint::Address(address) => specs.push(Spec::of(entry, *address, true)),
            other => {
                specs.extend(sources.get(&other.to_string()).iter().flat_map(|s| s.specs.clone()))
            }
        }
    }
    let mut names = HashSet::new();
    specs.retain(|spec| names.insert(spec.name.clone()));
    let found = specs.len();
    let weights_of = |specs: &[Spec]| -> Vec<u32> {
        specs.iter().map(|spec| overridden(&spec.name).unwrap_or(spec.weight).into()).collect()
    };
    // Discovered weights, such as those of SRV records, may be more than the algorithm takes.
    while matches!(
        config.placement().check(&weights_of(&specs)),
        Err(Error::TooMuchWeight(_) | Error::Unweighted)
    ) && specs.iter().any(|spec| spec.weight > 1)
    {
        specs.iter_mut().for_each(|spec| spec.weight = spec.weight.div_ceil(2));
    }
    let weights = weights_of(&specs);
    let fits = |count: &usize| config.placement().check(&weights[..*count]).is_ok();
    let counts: Vec<usize> = (1..=found.min(MAX_BACKENDS)).collect();
    specs.truncate(counts.partition_point(fits));
    let left_out = found - specs.len();
    (specs, left_out)
}
