//! The signals that we act on.

use tokio::signal::unix::{Signal, SignalKind, signal};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Request {
    Stop,
    Reload,
    Upgrade,
}

pub struct Signals {
    terminate: Signal,
    interrupt: Signal,
    hangup: Signal,
    user2: Signal,
}

impl Signals {
    pub fn catch() -> std::io::Result<Self> {
        Ok(Self {
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
            hangup: signal(SignalKind::hangup())?,
            user2: signal(SignalKind::user_defined2())?,
        })
    }

    pub async fn next(&mut self) -> Request {
        tokio::select! {
            biased;
            _ = self.terminate.recv() => Request::Stop,
            _ = self.interrupt.recv() => Request::Stop,
            _ = self.hangup.recv() => Request::Reload,
            _ = self.user2.recv() => Request::Upgrade,
        }
    }

    /// Passes each signal on to the process that has replaced this one. Never returns.
    pub async fn forward_to(&mut self, pid: u32) {
        use rustix::process::{Pid, Signal, kill_process};
        loop {
            let signal = match self.next().await {
                Request::Stop => Signal::TERM,
                Request::Reload => Signal::HUP,
                Request::Upgrade => Signal::USR2,
            };
            _ = Pid::from_raw(pid as i32).map(|pid| kill_process(pid, signal));
        }
    }
}
