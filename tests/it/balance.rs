//! Load bounds, slow start, tiers and the algorithms without a key, on real connections.

use std::collections::BTreeMap;
use std::net::TcpStream;

use crate::support::*;

/// Opens connections from one address, all at once, and counts where they went.
fn crowd(lb: &Guideway, count: usize) -> (BTreeMap<String, usize>, Vec<TcpStream>) {
    let clients: Vec<TcpStream> = (0..count).map(|_| connect(lb.front)).collect();
    let mut counts = BTreeMap::new();
    clients.iter().for_each(|client| *counts.entry(read_line(client)).or_default() += 1);
    (counts, clients)
}

fn entries(backends: &[Backend], settings: &[&str]) -> String {
    let entries = backends
        .iter()
        .zip(settings)
        .map(|(b, rest)| format!("{{address: {}, {rest}}}", b.address));
    format!("[{}]", entries.collect::<Vec<_>>().join(", "))
}

#[test]
fn one_client_with_400_connections_leaves_no_backend_above_125() {
    let backends = Backend::greeters(4);
    for algorithm in ["maglev", "ring"] {
        let pool = format!("algorithm: {algorithm}, hash_key: source_ip, load_bound: 1.25");
        let lb = Guideway::start(&format!("workers: 4\n{}", simple("", list(&backends), &pool)));
        let (counts, _open) = crowd(&lb, 400);
        assert!((120..=125).contains(counts.values().max().unwrap()), "{counts:?}");
    }
}

#[test]
fn max_connections_holds_across_workers_and_then_clients_are_refused() {
    let backends = Backend::greeters(2);
    let limited = entries(&backends, &["max_connections: 10", "max_connections: 30"]);
    let lb =
        Guideway::start(&format!("workers: 4\n{}", simple("", limited, "hash_key: source_ip")));
    let (counts, mut open) = crowd(&lb, 40);
    assert_eq!([counts[&backends[0].name()], counts[&backends[1].name()]], [10, 30]);
    assert_turned_away(&connect(lb.front));
    lb.wait_for_metric("connections_rejected_total", &["backends_full"], 1);
    open.pop();
    lb.wait_for_metric("connections_active", &[], 39);
    read_line(&connect(lb.front));
}

#[test]
fn standbys_and_other_zones_serve_only_when_no_better_backend_can() {
    let mut backends = Backend::greeters(4);
    let tiers = entries(
        &backends,
        &["zone: here", "zone: there", "priority: 1, zone: here", "priority: 7"],
    );
    // With no probes and no ejection, it is the retries that must find the way down the tiers.
    let pool = format!("prefer_local_zone: true, eject_after: 0, {NO_PROBES}");
    let lb = Guideway::start(&format!("zone: here\n{}", simple("", tiers, &pool)));
    for best in &mut backends {
        assert!(survey(20, lb.front).iter().all(|name| *name == best.name()));
        best.stop();
    }
}

#[test]
fn an_added_backend_starts_slowly_through_an_upgrade_too() {
    let backends = Backend::greeters(2);
    let config = |count, span| {
        simple("", list(&backends[..count]), &format!("slow_start: {span}, {NO_PROBES}"))
    };
    let mut lb = Guideway::start(&config(1, "100days"));
    lb.reload_to(&config(2, "100days"));
    lb.upgrade();
    assert!(!survey(50, lb.front).contains(&backends[1].name()));
    lb.reload_to(&config(2, "1ms"));
    assert!(survey(50, lb.front).contains(&backends[1].name()));
}

#[test]
fn round_robin_gives_each_its_weight_in_turns() {
    let mut backends = Backend::greeters(3);
    let weighted = entries(&backends, &["weight: 2", "weight: 4", "weight: 6"]);
    let lb =
        Guideway::start(&simple("", weighted, &format!("algorithm: round_robin, {QUICK_PROBES}")));
    assert_eq!(crowd(&lb, 60).0.into_values().collect::<Vec<_>>(), [10, 20, 30]);
    backends[1].stop();
    lb.wait_for_up(2);
    assert_eq!(crowd(&lb, 60).0.into_values().collect::<Vec<_>>(), [15, 45]);
}

#[test]
fn least_connections_fills_the_emptiest() {
    let backends = Backend::greeters(2);
    let lb = Guideway::start(&simple(
        "",
        entries(&backends, &["", "weight: 3"]),
        "algorithm: least_connections",
    ));
    let mut open: Vec<(TcpStream, String)> = Vec::new();
    for _ in 0..40 {
        let client = connect(lb.front);
        let name = read_line(&client);
        open.push((client, name));
    }
    open.retain(|(_, name)| *name != backends[0].name());
    assert_eq!(open.len(), 30);
    lb.wait_for_metric("connections_active", &[], 30);
    assert_eq!(crowd(&lb, 8).0[&backends[0].name()], 8);
}

#[test]
fn source_prefix_keeps_a_network_on_one_backend() {
    let backends = Backend::greeters(8);
    let lb = Guideway::start(&simple("", list(&backends), "hash_key: source_prefix"));
    let reached = survey(100, lb.front);
    assert!(reached.iter().all(|name| *name == reached[0]));
    assert!((1..30).any(|network| read_line(&connect_as(256 * network, lb.front)) != reached[0]));
}
