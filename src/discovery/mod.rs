//! Looks up the entries of a pool that are not plain addresses, and reports to its controller.

use std::sync::Arc;

use crate::clock::Moment;
use crate::config::{BackendEntry, canonical};
use crate::pool::{Event, Pool, Roster, Spec};

pub async fn watch(pool: Arc<Pool>) {
    for entry in pool.snapshot().config.looked_up() {
        let (source, result) = (entry.endpoint.to_string(), look_up(entry).await);
        pool.report(Event::Discovered { source, result });
    }
}

/// Looks up, once, the entries that a roster has no answer for.
pub async fn complete(roster: &mut Roster) {
    for entry in roster.config.clone().looked_up() {
        roster.discovered(entry.endpoint.to_string(), look_up(entry).await, Moment::now());
    }
}

async fn look_up(entry: &BackendEntry) -> Result<Vec<Spec>, String> {
    let found =
        tokio::net::lookup_host(entry.endpoint.to_string()).await.map_err(|e| e.to_string())?;
    let addresses: std::collections::BTreeSet<_> = found.map(canonical).collect();
    Ok(addresses.iter().map(|address| Spec::of(entry, *address, addresses.len() == 1)).collect())
}
