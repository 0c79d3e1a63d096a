//! Opening a socket to a backend, for traffic and for probes alike.

use std::net::SocketAddr;
use std::os::fd::OwnedFd;

use rustix::io::Errno;
use rustix::net::{self, AddressFamily, SocketFlags, SocketType, sockopt};

/// Starts to connect. The socket turns writable when the outcome is known.
pub fn begin(backend: SocketAddr) -> Result<OwnedFd, Errno> {
    let family = if backend.is_ipv4() { AddressFamily::INET } else { AddressFamily::INET6 };
    let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
    let socket = net::socket_with(family, SocketType::STREAM, flags, None)?;
    sockopt::set_tcp_nodelay(&socket, true)?;
    match net::connect(&socket, &backend) {
        Ok(()) | Err(Errno::INPROGRESS) => Ok(socket),
        Err(error) => Err(error),
    }
}

/// Whether this machine has run out of something, which says nothing of the backend.
pub fn is_local_shortage(error: Errno) -> bool {
    use Errno as E;
    [E::MFILE, E::NFILE, E::NOBUFS, E::NOMEM, E::NOSPC, E::AGAIN, E::ADDRNOTAVAIL, E::ADDRINUSE]
        .contains(&error)
}
