//! Other balancers that must choose as we do, so that both can serve during a migration.

use std::net::SocketAddr;

use crate::support::*;

const CLIENTS: usize = 2000;

fn weighted(backends: &[Backend]) -> Vec<(SocketAddr, u32)> {
    backends.iter().map(|backend| backend.address).zip([1, 7, 2, 2, 30, 5, 1]).collect()
}

fn our_choices(backends: &[Backend], settings: &str) -> Vec<String> {
    let entries =
        weighted(backends).into_iter().map(|(a, w)| serde_json::json!({"address": a, "weight": w}));
    let lb = Guideway::start(&simple(
        "",
        serde_json::Value::from_iter(entries),
        &format!("hash_key: source_ip, {settings}"),
    ));
    survey(CLIENTS, lb.front)
}

#[test]
#[ignore = "needs Envoy"]
fn envoy_sends_every_client_to_the_same_backend() {
    let (backends, address) = (Backend::greeters(7), fresh_address());
    let _envoy = Peer::envoy(address, &weighted(&backends));
    assert_eq!(survey(CLIENTS, address), our_choices(&backends, ""));
}

#[test]
#[ignore = "needs nginx with its stream module"]
fn nginx_sends_every_client_to_the_same_backend_as_the_ring() {
    let (mut backends, address) = (Backend::greeters(6), fresh_address());
    backends.push(Backend::greeter_at("[::1]:0".parse().unwrap()));
    let servers: String =
        weighted(&backends).iter().map(|(a, w)| format!("server {a} weight={w};")).collect();
    let upstream = format!("upstream pool {{ hash $remote_addr consistent; {servers} }}");
    let _nginx = Peer::nginx(
        &format!("stream {{ {upstream} server {{ listen {address}; proxy_pass pool; }} }}"),
        address,
    );
    assert_eq!(survey(CLIENTS, address), our_choices(&backends, "algorithm: ring"));
}
