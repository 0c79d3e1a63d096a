//! Three instances behind one address, with the shipped BIRD configurations and scripts.

use std::net::{SocketAddr, TcpStream};

use rustix::process::Signal;

use super::Namespace;
use crate::support::*;

const SERVICE: &str = "203.0.113.1:443";
const CLIENTS: u8 = 20;

/// A host with these addresses, wired to one of the router's bridges.
fn host(router: &Namespace, bridge: &str, addresses: &[String], gateway: &str) -> Namespace {
    let host = Namespace::new();
    let (pid, link) = (host.pid(), format!("v{}", host.pid()));
    router.sh(&format!("ip link add {link} type veth peer name eth0 netns {pid}; ip link set {link} master {bridge} up"));
    let additions: String =
        addresses.iter().map(|a| format!("ip address add {a}/24 dev eth0; ")).collect();
    host.sh(&format!("{additions} ip link set eth0 up; ip route add default via {gateway}"));
    host
}

/// BIRD with the configuration of this role, and the script that works with it.
fn bird(host: &Namespace, files: &Setup, role: &str, script: &str) -> [Process; 2] {
    let (fleet, socket) = (repository("configs/fleet"), files.path("bird.ctl"));
    let mut bird = command(&format!(
        "bird -f -c {}/bird-{role}.conf -s {}",
        fleet.display(),
        socket.display()
    ));
    let mut script = std::process::Command::new(fleet.join(script));
    script.env("BIRD_SOCKET", &socket).env("ADMIN", files.admin.to_string());
    host.enter(|| {
        [&mut bird, &mut script]
            .map(|c| Process::start(c.stdout(files.log_file()).stderr(files.log_file())))
    })
}

#[test]
#[ignore = "needs root, BIRD, dnsmasq and curl"]
fn a_fleet_places_alike_upgrades_unnoticed_and_loses_only_a_dead_instances_connections() {
    let (router, router_files) = (Namespace::new(), Setup::new(""));
    router.sh(
        "cd /proc/sys/net/ipv4; echo 1 > ip_forward; echo 3 > fib_multipath_hash_policy; echo 55 > fib_multipath_hash_fields
         for bridge in inside outside; do ip link add $bridge up type bridge; done
         ip address add 192.0.2.1/24 dev inside; ip address add 198.51.100.1/24 dev outside",
    );
    let _routing = bird(&router, &router_files, "router", "spread");
    let next_hops = || router.sh("ip route show 203.0.113.1").matches("via").count();

    let addresses: Vec<String> = (100..105).map(|n| format!("192.0.2.{n}")).collect();
    let farm = host(&router, "inside", &addresses, "192.0.2.1");
    let records: String =
        addresses.iter().map(|address| format!("host-record=web.test,{address}\n")).collect();
    let _servers = farm.enter(|| {
        (
            Backend::greeter_at(([0, 0, 0, 0], 80).into()),
            Peer::dnsmasq(([192, 0, 2, 100], 53).into(), &records),
        )
    });

    let pool = "hash_key: source_ip, connect_timeout: 20s, health_check: {timeout: 20s}";
    let config = format!(
        "dns: {{servers: [192.0.2.100]}}\n{}",
        simple("", "web.test:80", pool).replace("FRONT", SERVICE)
    );
    let instance = |n| {
        let host = host(&router, "inside", &[format!("192.0.2.{n}")], "192.0.2.1");
        host.sh("ip address add 203.0.113.1/32 dev lo");
        let lb = host.enter(|| Guideway::start(&config));
        let routing = bird(&host, &lb, "instance", "announce");
        (lb, routing, host)
    };
    let mut fleet = [11, 12, 13].map(instance);
    wait_until("three routes", || next_hops() == 3);
    let pool_of = |lb: &Guideway| lb.ctl("status --json").json()["pools"][0].take();
    wait_until("the fingerprints to agree", || {
        let pools = fleet.each_ref().map(|(lb, ..)| pool_of(lb));
        pools.iter().all(|pool| {
            pool["backends"][4]["state"] == "up" && pool["fingerprint"] == pools[0]["fingerprint"]
        })
    });

    let addresses: Vec<String> = (0..CLIENTS).map(|n| format!("198.51.100.{}", 10 + n)).collect();
    let outside = host(&router, "outside", &addresses, "198.51.100.1");
    let visit_all = || -> (Vec<TcpStream>, Vec<String>) {
        let visit = |address: &String| {
            let stream = try_connect(address.parse().ok(), SERVICE.parse().unwrap()).unwrap();
            let backend = read_line(&stream);
            (stream, backend)
        };
        outside.enter(|| addresses.iter().map(visit).unzip())
    };
    let (mut open, homes) = visit_all();
    for _ in 0..5 {
        let (more, reached) = visit_all();
        assert_eq!(reached, homes);
        open.extend(more);
    }
    for (lb, ..) in &mut fleet {
        assert!(lb.upgrade()["connections"].as_u64().unwrap() >= 10);
    }
    open.iter().for_each(assert_echoes);

    let listed = fleet[0].0.ctl("connections --json").json()["connections"].take();
    let doomed: Vec<SocketAddr> = listed
        .as_array()
        .unwrap()
        .iter()
        .map(|c| c["client"].as_str().unwrap().parse().unwrap())
        .collect();
    fleet[0].0.pid.signal(Signal::KILL);
    wait_until("its route to be withdrawn", || next_hops() == 2);
    open.iter()
        .filter(|stream| !doomed.contains(&stream.local_addr().unwrap()))
        .for_each(assert_echoes);
    assert_eq!(visit_all().1, homes);
}
