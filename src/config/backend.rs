//! The entries of a pool's `backends` list.

use std::fmt;

use serde::Deserialize;
use serde::de::{self, Deserializer, MapAccess, Visitor};

use super::{ConfigError, Count, Endpoint, Name};

pub const MAX_BACKENDS: usize = 10_000;

/// One backend, or a source of several.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BackendEntry {
    pub endpoint: Endpoint,
    pub name: Option<Name>,
    pub weight: u16,
    pub priority: u16,
    pub zone: Option<Name>,
    pub max_connections: Option<Count>,
}

/// A backend with settings.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct BackendFields {
    /// An address or a host name, with a port.
    address: Endpoint,
    /// The backend's identity. The default is its address.
    name: Option<Name>,
    /// Its share of the keys relative to the others. The default is 1, and 0 gives it none.
    weight: Option<u16>,
    /// Backends of a higher number serve only when none of a lower one can. The default is 0.
    priority: Option<u16>,
    /// Its zone, for `prefer_local_zone`.
    zone: Option<Name>,
    /// The most connections that it is given at a time.
    max_connections: Option<Count>,
}

impl From<Endpoint> for BackendEntry {
    fn from(endpoint: Endpoint) -> Self {
        Self { endpoint, name: None, weight: 1, priority: 0, zone: None, max_connections: None }
    }
}

impl BackendEntry {
    pub fn name(&self) -> Name {
        self.name.clone().unwrap_or_else(|| Name::of(&self.endpoint))
    }
}

impl<'de> Deserialize<'de> for BackendEntry {
    fn deserialize<D: Deserializer<'de>>(node: D) -> Result<Self, D::Error> {
        node.deserialize_struct(super::node::HAS_SHORT_FORM, FIELDS, EntryVisitor)
    }
}

const FIELDS: &[&str] = &["address", "name", "weight", "priority", "zone", "max_connections"];

struct EntryVisitor;

impl<'de> Visitor<'de> for EntryVisitor {
    type Value = BackendEntry;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("an address, or a map with `address`")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<BackendEntry, E> {
        text.parse::<Endpoint>().map(BackendEntry::from).map_err(E::custom)
    }

    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<BackendEntry, A::Error> {
        let fields = BackendFields::deserialize(de::value::MapAccessDeserializer::new(map))?;
        Ok(BackendEntry {
            endpoint: fields.address,
            name: fields.name,
            weight: fields.weight.unwrap_or(1),
            priority: fields.priority.unwrap_or(0),
            zone: fields.zone,
            max_connections: fields.max_connections,
        })
    }
}

/// Refuses a list that is too long or has a backend twice.
pub fn check_list(entries: &[BackendEntry]) -> Result<(), ConfigError> {
    if entries.len() > MAX_BACKENDS {
        let count = entries.len();
        return Err(ConfigError::new(format_args!(
            "{count} backends; the limit is {MAX_BACKENDS} in a pool"
        )));
    }
    let (mut names, mut endpoints) =
        (std::collections::HashSet::new(), std::collections::HashSet::new());
    for (index, entry) in entries.iter().enumerate() {
        let twice = if !endpoints.insert(&entry.endpoint) {
            Name::of(&entry.endpoint)
        } else if !names.insert(entry.name()) {
            entry.name()
        } else {
            continue;
        };
        let message = format_args!(
            "duplicate backend: `{twice}` is listed twice; for a larger share give it a `weight`"
        );
        return Err(ConfigError::new(message).under_item(index));
    }
    Ok(())
}
