//! The admin port's limits, and its metrics.

use std::io::Write;
use std::net::TcpStream;

use crate::support::*;

#[test]
fn slow_and_huge_requests_are_cut_off() {
    let lb = Guideway::start(&simple("", fresh_address(), ""));
    let mut huge = connect(lb.admin);
    _ = huge.write_all(
        format!("GET /metrics HTTP/1.1\r\nX: {}\r\n\r\n", "x".repeat(100_000)).as_bytes(),
    );
    assert!(!read_rest(&huge).0.starts_with(b"HTTP/1.1 200"));

    let slow = connect(lb.admin);
    send(&slow, "GET /metrics HT");
    let (reply, error) = read_rest(&slow);
    assert!(!reply.starts_with(b"HTTP/1.1 200") && error.is_none());
}

#[test]
fn a_crowd_of_silent_clients_does_not_lock_out_a_scrape() {
    let backend = Backend::greeter();
    let lb =
        Setup::new(&simple("", backend.address, "")).start(|setup| setup.unprivileged("-n 256"));
    let _crowd: Vec<TcpStream> = (0..crowd_size()).map(|_| connect(lb.admin)).collect();
    assert_eq!(lb.metric("backend_up", &[]), 1.0);
    assert_eq!(read_line(&connect(lb.front)), backend.name());
}

#[test]
fn a_name_stays_text_in_a_label() {
    let backends = format!(r#"[{{name: "a\"}} 1\nforged\\", address: {}}}]"#, fresh_address());
    let lb = Guideway::start(&simple("", backends, ""));
    assert_contains(&lb.metrics().0, r#"backend="a\"} 1\nforged\\"} 0"#);
}
