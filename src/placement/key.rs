//! The bytes that are hashed for a connection. They are a released interface: a key keeps its
//! backend in every later version.

use std::io::Write;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

/// The longest key is an IPv6 address as text.
const CAPACITY: usize = 46;
const IP_PROTOCOL_TCP: u8 = 6;

/// The key of a connection, made without allocating. IPv4-mapped addresses count as IPv4.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Key {
    bytes: [u8; CAPACITY],
    length: usize,
}

impl Key {
    const EMPTY: Self = Self { bytes: [0; CAPACITY], length: 0 };

    /// The client's address and port, the address and port that it connected to, and the byte 6
    /// for TCP. Addresses are 4 or 16 bytes and ports 2, all in network order.
    pub fn five_tuple(client: SocketAddr, destination: SocketAddr) -> Self {
        let mut key = Self::EMPTY;
        for end in [client, destination] {
            match end.ip().to_canonical() {
                IpAddr::V4(ip) => key.push(&ip.octets()),
                IpAddr::V6(ip) => key.push(&ip.octets()),
            }
            key.push(&end.port().to_be_bytes());
        }
        key.push(&[IP_PROTOCOL_TCP]);
        key
    }

    /// The client's address as text, such as `127.0.0.1` or `::1`, as Envoy and nginx hash it.
    pub fn source_ip(client: IpAddr) -> Self {
        let mut key = Self::EMPTY;
        match client.to_canonical() {
            // By hand, because the formatting machinery would cost more than the rest of a lookup.
            IpAddr::V4(ip) => {
                for octet in ip.octets() {
                    if octet >= 100 {
                        key.push(&[b'0' + octet / 100]);
                    }
                    if octet >= 10 {
                        key.push(&[b'0' + octet / 10 % 10]);
                    }
                    key.push(&[b'0' + octet % 10, b'.']);
                }
                key.length -= 1;
            }
            IpAddr::V6(ip) => {
                let mut rest = &mut key.bytes[..];
                write!(rest, "{ip}").expect("an IPv6 address is at most 45 characters");
                key.length = CAPACITY - rest.len();
            }
        }
        key
    }

    /// The client's /24 or /64 network, as [`Key::source_ip`] of its first address.
    pub fn source_prefix(client: IpAddr) -> Self {
        Self::source_ip(match client.to_canonical() {
            IpAddr::V4(ip) => Ipv4Addr::from_bits(ip.to_bits() & u32::MAX << 8).into(),
            IpAddr::V6(ip) => Ipv6Addr::from_bits(ip.to_bits() & u128::MAX << 64).into(),
        })
    }

    /// The bytes to hash.
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.length]
    }

    fn push(&mut self, bytes: &[u8]) {
        self.bytes[self.length..][..bytes.len()].copy_from_slice(bytes);
        self.length += bytes.len();
    }
}
