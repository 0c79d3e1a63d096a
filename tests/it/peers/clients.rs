//! Real clients and servers on either side of us.

use crate::support::*;

#[test]
#[ignore = "needs nginx, curl and wrk"]
fn curl_and_wrk_reach_nginx() {
    let address = fresh_address();
    let _nginx = Peer::nginx(
        &format!("http {{ access_log off; server {{ listen {address}; return 200 hello; }} }}"),
        address,
    );
    let lb = Guideway::start(&simple("", address, "health_check: {type: http, timeout: 20s}"));
    assert_eq!(run(&format!("curl -sS --noproxy * http://{}/", lb.front)).ok(), "hello");
    let report = run(&format!("wrk -t1 -c16 -d1s --timeout 20s http://{}/", lb.front)).ok();
    assert!(
        report.contains("Requests/sec")
            && !report.contains("errors")
            && !report.contains("Non-2xx"),
        "{report}"
    );
    assert_eq!(lb.metric("backend_up", &[]), 1.0);
}

#[test]
#[ignore = "needs Redis"]
fn redis_cli_reaches_redis_behind_a_ping_probe() {
    let address = fresh_address();
    let redis = Peer::redis(address);
    let check = r#"health_check: {type: send_expect, send: "PING\r\n", expect: +PONG, interval: 50ms, timeout: 20s}"#;
    let lb = Guideway::start(&simple("", address, check));
    let cli = format!("redis-cli -h {} -p {}", lb.front.ip(), lb.front.port());
    assert_eq!(run(&format!("{cli} set colour teal")).ok(), "OK\n");
    assert_eq!(run(&format!("{cli} get colour")).ok(), "teal\n");
    assert_eq!(lb.metric("backend_up", &[]), 1.0);
    drop(redis);
    lb.wait_for_up(0);
}

#[test]
#[ignore = "needs iperf3"]
fn iperf3_runs_in_both_directions() {
    let address = fresh_address();
    let _server = Process::start(
        command(&format!("iperf3 -s -B {} -p {}", address.ip(), address.port()))
            .stdout(std::process::Stdio::null()),
    );
    wait_until("iperf3 to listen", || !kernel_sockets(address).is_empty());
    let lb = Guideway::start(&simple("", address, NO_PROBES));
    let report =
        run(&format!("iperf3 -J --bidir -t 1 -c {} -p {}", lb.front.ip(), lb.front.port())).json();
    for sum in ["sum_received", "sum_received_bidir_reverse"] {
        assert!(report["end"][sum]["bytes"].as_u64().unwrap() > 1 << 20);
    }
}

#[test]
#[ignore = "needs promtool"]
fn promtool_accepts_a_scrape() {
    let backends = Backend::greeters(2);
    let lb = Guideway::start(&simple("", list(&backends), ""));
    survey(5, lb.front);
    let scrape = std::fs::File::open(lb.write("scrape", lb.metrics().0)).unwrap();
    let outcome = Outcome::of(command("promtool check metrics").stdin(scrape));
    assert_eq!((outcome.code, outcome.err.as_str()), (0, ""));
}
