//! PROXY headers, TLS and DNS, with real programs at the other end.

use crate::discovery::{members, wait_for_members};
use crate::support::*;

#[test]
#[ignore = "needs HAProxy and nginx"]
fn a_clients_address_passes_from_haproxy_through_us_to_nginx() {
    let (origin, edge) = (fresh_address(), fresh_address());
    let _nginx = Peer::nginx(
        &format!(
            "stream {{ server {{ listen {origin} proxy_protocol; return \"$proxy_protocol_addr:$proxy_protocol_port\\n\"; }} }}"
        ),
        origin,
    );
    for (theirs, ours) in [("send-proxy", "v2"), ("send-proxy-v2 proxy-v2-options crc32c", "v1")] {
        let pool = format!(
            "send_proxy: {ours}, health_check: {{type: send_expect, expect: ':', timeout: 20s}}"
        );
        let lb = Guideway::start(&simple("accept_proxy_from: [127.0.0.0/8]", origin, &pool));
        let timeouts = "timeout connect 30s\n timeout client 30s\n timeout server 30s";
        let _haproxy = Peer::haproxy(
            &format!("listen edge\n bind {edge}\n {timeouts}\n server lb {} {theirs}", lb.front),
            edge,
        );
        let client = connect_as(42, edge);
        assert_eq!(read_line(&client), client.local_addr().unwrap().to_string());
        assert_eq!(lb.metric("backend_up", &[]), 1.0);
    }
}

#[test]
#[ignore = "needs nginx, openssl and curl"]
fn openssl_and_curl_reach_two_tls_backends_by_name() {
    let (one, two) = (fresh_address(), fresh_address());
    let config = simple("sni: {one.test: one, '*.two.test': back}", two, "")
        + &format!("  one: {{backends: [{one}]}}\n");
    let setup = Setup::new(&config);
    let [key, certificate] =
        ["key", "certificate"].map(|name| setup.path(name).display().to_string());
    run(&format!(
        "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test \
         -addext subjectAltName=DNS:one.test,DNS:www.two.test -keyout {key} -out {certificate}"
    ))
    .ok();
    let servers = format!(
        "server {{ listen {one} ssl; return 200 first; }} server {{ listen {two} ssl; return 200 second; }}"
    );
    let _nginx = Peer::nginx(
        &format!(
            "http {{ access_log off; ssl_certificate {certificate}; ssl_certificate_key {key}; {servers} }}"
        ),
        two,
    );
    let lb = setup.start(Setup::command);
    let request = lb.write("request", "GET / HTTP/1.0\r\n\r\n");
    for (name, page) in [("one.test", "first"), ("www.two.test", "second")] {
        let (ip, port) = (lb.front.ip(), lb.front.port());
        let curl = format!(
            "curl -sS --noproxy * --cacert {certificate} --resolve {name}:{port}:{ip} https://{name}:{port}/"
        );
        assert_eq!(run(&curl).ok(), page);
        let mut openssl =
            command(&format!("openssl s_client -quiet -connect {} -servername {name}", lb.front));
        assert!(
            Outcome::of(openssl.stdin(std::fs::File::open(&request).unwrap())).out.ends_with(page)
        );
    }
}

#[test]
#[ignore = "needs dnsmasq"]
fn a_and_aaaa_records_are_followed_and_an_outage_keeps_the_last_answer() {
    let (backend, dns) = (Backend::greeter(), fresh_address());
    let (ip, port) = (backend.address.ip(), backend.address.port());
    let server = Peer::dnsmasq(
        dns,
        &format!("host-record=web.test,{ip}\nhost-record=web.test,127.201.0.1\n"),
    );
    let mut lb = Guideway::start(&format!(
        "dns: {{servers: [{dns}]}}\n{}",
        simple("", format!("web.test:{port}"), "")
    ));
    assert_eq!(members(&lb), [backend.name(), format!("127.201.0.1:{port}")]);
    lb.ctl(&format!("weight back {} 3", backend.address)).ok();

    drop(server);
    let server = Peer::dnsmasq(dns, &format!("host-record=web.test,{ip},::1\n"));
    let changed = [backend.name(), format!("[::1]:{port}")];
    wait_for_members(&lb, &changed);
    assert_eq!(lb.backend(&backend.name())["weight"], 3);

    drop(server);
    lb.wait_for_metric("discovery_failing_sources", &[], 1);
    lb.ctl("reload").ok();
    lb.upgrade();
    assert_eq!(members(&lb), changed);
    assert_eq!(read_line(&connect(lb.front)), backend.name());
}

#[test]
#[ignore = "needs dnsmasq"]
fn srv_records_give_ports_weights_and_priorities_also_when_there_are_hundreds() {
    let (backends, dns) = (Backend::greeters(2), fresh_address());
    let (ip, ports) = (dns.ip(), [0, 1].map(|n| backends[n].address.port()));
    // With `address=` the target's address doesn't come with the SRV answer, and must be asked for.
    let few = format!(
        "host-record=a.test,{ip}\naddress=/b.test/{ip}\nsrv-host=_db._tcp.test,a.test,{},10,7\nsrv-host=_db._tcp.test,b.test,{},20,0\n",
        ports[0], ports[1]
    );
    let server = Peer::dnsmasq(dns, &few);
    let lb = Guideway::start(&format!(
        "dns: {{servers: [{dns}]}}\n{}",
        simple("", "[{srv: _db._tcp.test}]", "")
    ));
    let settings = |n: usize| {
        ["priority", "weight"].map(|field| lb.backend(&backends[n].name())[field].take())
    };
    assert_eq!([settings(0), settings(1)], [[10, 7], [20, 1]]);
    assert!(survey(10, lb.front).iter().all(|name| *name == backends[0].name()));

    drop(server);
    let many: String = (0..400)
        .map(|_| format!("srv-host=_db._tcp.test,a.test,{},30,1\n", fresh_address().port()))
        .collect();
    let _server = Peer::dnsmasq(dns, &(few + &many));
    wait_until("an answer too large for UDP", || members(&lb).len() == 402);
}
