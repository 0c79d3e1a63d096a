//! `explain`, `plan` and the fingerprint, held against what really happens.

use std::net::TcpStream;

use serde_json::Value;

use crate::support::*;

fn offline(lb: &Guideway, arguments: &str) -> Value {
    guideway(&format!("{arguments} --json -c {}", lb.path("guideway.yaml").display())).json()
}

#[test]
fn explain_matches_where_connections_go() {
    let backends = Backend::greeters(5);
    for algorithm in ["maglev", "ring", "rendezvous", "jump", "multi_probe"] {
        let lb = Guideway::start(&simple(
            "",
            list(&backends),
            &format!("algorithm: {algorithm}, hash_seed: 5"),
        ));
        for _ in 0..4 {
            let client = connect(lb.front);
            let question = format!("explain {}", client.local_addr().unwrap());
            let live = lb.ctl(&format!("{question} --json")).json();
            assert_eq!(live["backend"], read_line(&client));
            assert_eq!(live, offline(&lb, &question));
        }
        assert_contains(&lb.ctl("explain 127.0.0.1").ok(), "the client's port decides");
    }
}

#[test]
fn explain_gives_the_next_candidates_and_why_any_was_skipped() {
    let mut backends = Backend::greeters(4);
    let lb = Guideway::start(&simple(
        "",
        list(&backends),
        &format!("hash_key: source_ip, {QUICK_PROBES}"),
    ));
    let question = format!("explain {} --json", client_ip(0));
    let order: Vec<String> =
        serde_json::from_value(lb.ctl(&question).json()["candidates"].take()).unwrap();
    assert_eq!(order.len(), 4);
    backends.iter_mut().find(|backend| backend.name() == order[0]).unwrap().stop();
    lb.ctl(&format!("drain back {}", order[1])).ok();
    lb.wait_for_up(3);

    let report = lb.ctl(&question).json();
    assert_eq!(survey(1, lb.front), order[2..3]);
    assert_eq!(report["candidates"], serde_json::json!(order[2..]));
    assert_eq!(
        report["skipped"],
        serde_json::json!([{"backend": order[0], "reason": "down"}, {"backend": order[1], "reason": "draining"}])
    );
    assert_eq!(report["key"], client_ip(0).to_string());
    assert!(report["slot"].is_u64());
}

#[test]
fn plan_matches_what_really_moves() {
    let backends = Backend::greeters(5);
    for (algorithm, sampled) in [("maglev", false), ("rendezvous", true)] {
        let config = |count| {
            simple(
                "",
                list(&backends[..count]),
                &format!("algorithm: {algorithm}, hash_key: source_ip"),
            )
        };
        let lb = Guideway::start(&config(4));
        let clients: Vec<TcpStream> = (0..300).map(|n| connect_as(n, lb.front)).collect();
        let before: Vec<String> = clients.iter().map(read_line).collect();
        let new = lb.write("new.yaml", config(5).replace("FRONT", &lb.front.to_string()));
        let plan = lb.ctl(&format!("plan {new} --json")).json()["pools"]["back"].take();
        assert_eq!(plan["moved"], offline(&lb, &format!("plan {new}"))["pools"]["back"]["moved"]);
        assert_eq!(plan["sampled"], sampled);
        let (moved, minimum) = (plan["moved"].as_f64().unwrap(), plan["minimum"].as_f64().unwrap());
        assert!(
            (minimum - 0.2).abs() < 0.01 && (minimum..minimum + 0.01).contains(&moved),
            "{plan}"
        );

        lb.reload_to(&config(5));
        lb.wait_for_up(5);
        assert_eq!(
            plan["misplaced"],
            before.iter().zip(survey(300, lb.front)).filter(|(old, new)| *old != new).count()
        );
        let slots = if sampled { 65536.0 } else { 65537.0 };
        lb.wait_for_log("is added");
        assert!(lb.metric("table_slots_moved_total", &[]) >= (moved * slots).round());
        assert_eq!(
            plan["backends"][backends[4].name()]["after"],
            lb.backend(&backends[4].name())["table_share"]
        );
    }
}

#[test]
fn plan_shows_that_a_failure_moves_the_least_possible() {
    let backends = Backend::greeters(5);
    let lb = Guideway::start(&simple("", list(&backends), ""));
    let question = format!("plan --down {} --down {}", backends[0].address, backends[1].address);
    let plan = offline(&lb, &question)["pools"]["back"].take();
    assert_eq!(plan["moved"], plan["minimum"]);
    assert_contains(
        &lb.ctl(&question).ok(),
        "40.00% of the keys move; the least possible is 40.00% (exact)",
    );
    lb.ctl("plan --down nobody").fails_with("unknown backend `nobody`");
    lb.ctl(&format!("plan {}", lb.write("new.yaml", "\npools: []"))).fails_with("line 2");
}

#[test]
fn fingerprints_agree_when_instances_place_alike_whatever_their_history() {
    let mut backends = Backend::greeters(3);
    let first = Guideway::start(&simple("", list(&backends), QUICK_PROBES));
    let fingerprint =
        |lb: &Guideway| lb.status()["pools"][0]["fingerprint"].as_str().unwrap().to_owned();
    let whole = fingerprint(&first);
    backends[0].stop();
    first.wait_for_up(2);
    backends.reverse();
    let second = Guideway::start(&simple("", list(&backends), QUICK_PROBES));
    assert_ne!(fingerprint(&first), whole);
    assert_eq!(second.metric("table_info", &[&fingerprint(&first)]), 1.0);
    second.reload_to(&simple("", list(&backends), "hash_seed: 1"));
    assert_ne!(fingerprint(&first), fingerprint(&second));
}
