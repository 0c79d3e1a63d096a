//! The few system calls that have no safe wrapper. The only module with `unsafe`.
#![allow(unsafe_code)]

use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd};
use std::sync::atomic::{AtomicBool, Ordering};

/// Bytes written to a TCP socket that its peer has not yet acknowledged.
pub fn unacknowledged(socket: impl AsFd) -> usize {
    let mut bytes: libc::c_int = 0;
    // SAFETY: the descriptor is open, and this request writes one `int` through the pointer.
    unsafe { libc::ioctl(socket.as_fd().as_raw_fd(), libc::TIOCOUTQ, &raw mut bytes) };
    bytes as usize
}

/// The sockets that systemd passed to this process. Only the first call returns them, and it must
/// come before the process opens anything.
pub fn activated_sockets() -> Vec<OwnedFd> {
    static TAKEN: AtomicBool = AtomicBool::new(false);
    let numbers = sd_notify::listen_fds().ok().filter(|_| !TAKEN.swap(true, Ordering::Relaxed));
    // SAFETY: LISTEN_PID names this process, `listen_fds` has found each descriptor open, and by
    // the flag above nothing else in the process owns them.
    numbers.into_iter().flatten().map(|number| unsafe { OwnedFd::from_raw_fd(number) }).collect()
}
