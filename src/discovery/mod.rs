//! Looks up the entries of a pool that are not plain addresses, and reports to its controller.

use std::sync::Arc;

use crate::config::canonical;
use crate::pool::{Event, Pool, Spec};

pub async fn watch(pool: Arc<Pool>) {
    let config = pool.snapshot().config.clone();
    for entry in config.looked_up() {
        let source = entry.endpoint.to_string();
        let result = tokio::net::lookup_host(&source).await.map_err(|error| error.to_string());
        let result = result.map(|addresses| {
            let addresses: std::collections::BTreeSet<_> = addresses.map(canonical).collect();
            addresses
                .iter()
                .map(|address| Spec::of(entry, *address, addresses.len() == 1))
                .collect()
        });
        pool.report(Event::Discovered { source: source.clone(), result });
    }
}
