//! `guideway demo`.

use std::collections::HashSet;

use crate::support::*;

pub fn start_demo(calm: &str) -> Guideway {
    Setup::new("").start(|setup| {
        let (front, admin, socket) = (setup.front, setup.admin, setup.path("control.sock"));
        let mut demo = std::process::Command::new(BINARY);
        demo.args(
            format!("demo --calm {calm} --listen {front} --admin {admin} --socket").split(' '),
        )
        .arg(socket);
        demo.stdout(setup.log_file()).stderr(setup.log_file());
        demo
    })
}

#[test]
fn serves_traffic_and_shows_a_failover() {
    let lb = start_demo("1h");
    lb.wait_for_log(&format!("curl http://{}/", lb.front));
    let replies: HashSet<String> = (0..100).map(|_| get(lb.front, "/").1).collect();
    assert_eq!(replies.len(), 3);
    wait_until("its own traffic", || lb.metric("connections_total", &[]) > 100.0);

    let lb = start_demo("3s");
    lb.wait_for_log("alpha is down");
    lb.wait_for_log("alpha is up");
}
