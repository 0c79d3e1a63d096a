//! Starting and stopping.

use std::io::ErrorKind;
use std::process::Command;

use rustix::process::Signal;

use crate::support::*;

#[test]
fn runs_from_flags_with_no_file() {
    let backends = Backend::greeters(2);
    let lb = Setup::new("").start(|setup| {
        let (front, admin, socket) = (setup.front, setup.admin, setup.path("control.sock"));
        let mut command = Command::new(BINARY);
        command.args(
            format!("run --listen {front} --admin {admin} --socket {}", socket.display())
                .split(' '),
        );
        command
            .args(["--backend", &backends[0].name(), "--backend", &backends[1].name()])
            .stderr(setup.log_file());
        command
    });
    let reached = survey(60, lb.front);
    assert!(backends.iter().all(|backend| reached.contains(&backend.name())));
    lb.ctl("reload").fails_with("nothing to reload");
}

#[test]
fn wrong_usage_is_status_2() {
    for arguments in [
        "",
        "serve",
        "run --listen 127.0.0.1:1",
        "run --listen 80 --backend 127.0.0.1:1",
        "check --nope",
    ] {
        let outcome = guideway(arguments);
        assert_eq!((outcome.code, outcome.out.as_str()), (2, ""), "{arguments}");
    }
}

/// The log of an instance that fails to start.
fn failure(setup: Setup, command: impl FnOnce(&Setup) -> Command) -> String {
    let command = command(&setup);
    let mut lb = setup.spawn(command);
    assert_eq!(lb.process.wait().code(), Some(1));
    lb.log()
}

#[test]
fn a_second_instance_on_the_same_address_fails_to_start() {
    let config = simple("", fresh_address(), "");
    let first = Guideway::start(&config);
    let log =
        failure(Setup::new(&config.replace("FRONT", &first.front.to_string())), Setup::command);
    assert_contains(
        &log,
        &format!("listener `front`: cannot listen on {}: the address is in use", first.front),
    );
}

#[test]
#[ignore = "needs root, for a network namespace in which low ports are privileged"]
fn a_forbidden_port_is_named_with_the_remedy() {
    let setup = Setup::new(&simple("", fresh_address(), "").replace("FRONT", "0.0.0.0:80"));
    let log = failure(setup, |setup| {
        setup.command_under(&["unshare", "--net", "setpriv", "--bounding-set=-net_bind_service"])
    });
    assert_contains(
        &log,
        "0.0.0.0:80: permission denied; a port below 1024 needs CAP_NET_BIND_SERVICE",
    );
}

#[test]
fn sigterm_closes_the_port_and_lets_connections_finish() {
    let mut pair = Pair::new("");
    let (client, server) = pair.connect();
    pair.lb.pid.signal(Signal::TERM);
    pair.lb.wait_for_log("stopping");
    assert_eq!(try_connect(None, pair.lb.front).unwrap_err().kind(), ErrorKind::ConnectionRefused);
    assert_eq!(get(pair.lb.admin, "/readyz"), (503, "stopping\n".to_owned()));
    send(&server, "still here\n");
    assert_eq!(read_line(&client), "still here");
    drop((client, server));
    assert!(pair.lb.process.wait().success());
}

#[test]
fn the_shutdown_timeout_or_a_second_signal_resets_what_is_left() {
    let backend = Backend::greeter();
    for timeout in ["200ms", "1h"] {
        let mut lb = Guideway::start(&format!(
            "shutdown_timeout: {timeout}\n{}",
            simple("", backend.address, "")
        ));
        let client = connect(lb.front);
        read_line(&client);
        lb.pid.signal(Signal::INT);
        lb.wait_for_log("stopping");
        if timeout == "1h" {
            lb.pid.signal(Signal::TERM);
        }
        assert_reset(&client);
        assert!(lb.process.wait().success());
    }
}

#[test]
#[ignore = "needs root and strace"]
fn a_worker_that_dies_ends_the_process_loudly() {
    let backend = Backend::greeter();
    let mut lb = Guideway::start(&format!("workers: 2\n{}", simple("", backend.address, "")));
    let clients: Vec<_> = (0..4).map(|_| connect(lb.front)).inspect(|c| _ = read_line(c)).collect();
    let threads = std::fs::read_dir(format!("/proc/{}/task", lb.pid.0)).unwrap().flatten();
    let mut workers = threads.filter(|thread| {
        std::fs::read(thread.path().join("comm")).is_ok_and(|name| name == b"worker-0\n")
    });
    let thread = workers.next().unwrap().file_name();
    let _fault = Process::start(
        command("strace -qq -o /dev/null -e inject=epoll_pwait:error=EBADF -p").arg(thread),
    );
    assert_eq!(lb.process.wait().code(), Some(1));
    assert_contains(&lb.log(), "a worker has died");
    clients.iter().for_each(assert_reset);
}

#[test]
fn the_json_log_is_json_whatever_names_hold() {
    let backends = format!(r#"[{{name: "a\"\n\e\u009b", address: {}}}]"#, fresh_address());
    let lb = Guideway::start(&format!("log: {{format: json}}\n{}", simple("", backends, "")));
    lb.wait_for_log("is down");
    let lines: Vec<serde_json::Value> =
        lb.log().lines().map(|l| serde_json::from_str(l).unwrap()).collect();
    assert!(lines.iter().any(|line| line["level"] == "WARN" && line["pool"] == "back"));
}

#[test]
fn rust_log_overrides_the_level() {
    let config = format!("log: {{level: error}}\n{}", simple("", fresh_address(), ""));
    let lb = Setup::new(&config).start(|setup| {
        let mut command = setup.command();
        command.env("RUST_LOG", "warn");
        command
    });
    lb.wait_for_log("is down");
    assert!(!lb.log().contains("INFO"));
}
