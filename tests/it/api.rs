//! The admin API's access rules and errors, and the commands that show state.

use std::process::Command;

use serde_json::Value;

use crate::support::*;

fn call(lb: &Guideway, request: &str, token: &str, body: &str) -> (u16, Value) {
    let (method, route) = request.split_once(' ').unwrap();
    let authorisation =
        if token.is_empty() { String::new() } else { format!("Authorization: Bearer {token}\r\n") };
    let text = format!(
        "{method} /api/v1/{route} HTTP/1.1\r\nHost: x\r\n{authorisation}Content-Length: {}\r\n\r\n{body}",
        body.len()
    );
    let (status, reply) = try_http(lb.admin, &text).unwrap();
    (status, serde_json::from_str(&reply).unwrap())
}

fn start_with_token(backend: &Backend) -> (Guideway, String) {
    let config = simple("", format!("[{{name: b, address: {}}}]", backend.address), "");
    let setup =
        Setup::new(&format!("log: {{level: trace}}\nadmin: {{token_file: token}}\n{config}"));
    setup.write("token", "s3cret\n");
    (setup.start(Setup::command), config)
}

#[test]
fn the_port_takes_commands_only_with_the_token() {
    let backend = Backend::greeter();
    let (lb, without_token) = start_with_token(&backend);
    let guarded = [
        "GET connections",
        "POST reload",
        "POST plan?down=b",
        "POST pools/back/rebalance?rate=1",
        "POST pools/back/backends/b/drain",
        "POST pools/back/backends/b/enable",
        "POST pools/back/backends/b/weight?weight=2",
    ];
    for request in guarded {
        let statuses =
            ["", "s3cre", "s3cret!", "s3cret"].map(|token| call(&lb, request, token, "").0);
        assert_eq!(statuses, [401, 401, 401, 200], "{request}");
    }
    assert_eq!(call(&lb, "POST upgrade", "s3cret", "").0, 403);
    for request in ["GET status", "GET explain?client=127.0.0.1:1", "GET pools/back/backends/b"] {
        assert_eq!(call(&lb, request, "", "").0, 200);
    }
    lb.reload_to(&without_token);
    assert!(guarded.iter().all(|request| call(&lb, request, "s3cret", "").0 == 403));
    assert!(!lb.log().contains("s3cre"));
}

#[test]
fn errors_are_json_with_a_cause_and_the_right_status() {
    let backend = Backend::greeter();
    let (lb, _) = start_with_token(&backend);
    lb.configure("listeners: 3");
    for (request, body, status, cause) in [
        ("GET nothing", "", 404, "no such route"),
        ("GET reload", "", 405, "takes POST"),
        ("POST reload", "", 422, "line 1"),
        ("GET explain", "", 400, "`client` is missing"),
        ("GET explain?client=x", "", 400, "expected a client's address"),
        ("GET connections?backend=c", "", 404, "unknown backend"),
        ("POST pools/rear/rebalance", "rate=1", 404, "unknown pool `rear`"),
        (
            "POST pools/back/rebalance",
            r#"{"rate": 5, "dryrun": true}"#,
            400,
            "did you mean `dry_run`?",
        ),
        ("POST pools/back/rebalance", "rate=0", 400, "`rate`"),
        ("POST pools/back/backends/b/weight", "{", 400, "not valid JSON"),
        ("POST pools/back/backends/b/drain", "close_after=5", 400, "no unit"),
    ] {
        let reply = call(&lb, request, "s3cret", body);
        assert_eq!(reply.0, status, "{request}");
        assert_contains(reply.1["error"].as_str().unwrap(), cause);
    }
    assert_eq!(lb.backend("b")["state"], "up");
}

#[test]
fn status_is_aligned_plain_text_whatever_names_hold() {
    let backend = Backend::new(|stream| send(&stream, "\x1b[2J\x07"));
    let backends = format!(
        r#"[{{name: "数据库\e]0;x", address: {}}}, {{name: b, address: {}}}]"#,
        backend.address,
        fresh_address()
    );
    let lb = Guideway::start(&simple(
        "",
        backends,
        "health_check: {type: send_expect, expect: ok, timeout: 20s}",
    ));
    let text = lb.ctl("status").ok();
    assert!(!text.contains(['\x1b', '\x07']), "{text}");
    assert_contains(&text, "\nBACKEND           STATE");
    assert_contains(&text, "\n数据库\\u001b]0;x  down");
    assert_contains(&text, "unexpected reply `\\u001b[2J\\u0007`");
    assert_eq!(lb.ctl("status --json").json()["pools"][0]["backends"][0]["name"], "数据库\x1b]0;x");

    let _watcher = Process::start(lb.ctl_command("status --watch").stdout(lb.log_file()));
    wait_until("two rounds", || lb.log().matches("LISTENER").count() >= 2);
}

#[test]
#[ignore = "needs script, for a terminal"]
fn status_has_colour_on_a_terminal() {
    let lb = Guideway::start(&simple("", fresh_address(), ""));
    let line = format!("{BINARY} status --socket {}", lb.path("control.sock").display());
    let mut script = Command::new("script");
    script.args(["-qec", &line, "/dev/null"]).env("TERM", "xterm").env_remove("NO_COLOR");
    assert_contains(&Outcome::of(&mut script).ok(), "\x1b[31m127.");
    assert!(!Outcome::of(script.env("NO_COLOR", "1")).ok().contains('\x1b'));
}

#[test]
fn connections_are_listed_and_filtered() {
    let backends = Backend::greeters(2);
    let lb = Guideway::start(&simple("", list(&backends), "algorithm: round_robin"));
    let clients: Vec<_> =
        (0..4).map(|n| connect_as(n, lb.front)).inspect(|c| _ = read_line(c)).collect();
    let total =
        |filter: &str| lb.ctl(&format!("connections --json {filter}")).json()["total"].take();
    assert_eq!(
        [total(""), total("--pool back"), total(&format!("--backend {}", backends[0].address))],
        [4, 4, 2]
    );
    let table = lb.ctl(&format!("connections --client {}", client_ip(2))).ok();
    assert_eq!(table.lines().count(), 2);
    assert_contains(&table, &format!("{}  front", clients[2].local_addr().unwrap()));
    assert_contains(&lb.ctl("connections --limit 1").err, "1 of 4 are listed");
}
