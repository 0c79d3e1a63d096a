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

/// Puts off the choice of a source port from `bind` to `connect`, where one port can serve for
/// many backends. Without it, ports are only less well used.
pub fn bind_address_no_port(socket: impl AsFd) {
    let (descriptor, on): (_, libc::c_int) = (socket.as_fd().as_raw_fd(), 1);
    let (value, length) = ((&raw const on).cast(), size_of_val(&on) as libc::socklen_t);
    // SAFETY: the descriptor is open, and the pointer and the length are those of one `int`.
    unsafe {
        libc::setsockopt(descriptor, libc::IPPROTO_IP, libc::IP_BIND_ADDRESS_NO_PORT, value, length)
    };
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
