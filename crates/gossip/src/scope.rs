//! Which of a peer's advertised addresses this node may dial.
//!
//! A loopback or link-local address means something else on every host, so a member that advertises
//! one could point others at their own local services. Nodes dial only the scopes they are in.

use std::net::{IpAddr, SocketAddr};

/// The scopes of a node's own addresses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Scopes(u8);

const LOOPBACK: u8 = 1;
const LINK_LOCAL: u8 = 2;
const ROUTED: u8 = 4;

impl Scopes {
    pub fn of(own: &[SocketAddr]) -> Self {
        Self(
            own.iter()
                .fold(0, |scopes, address| scopes | scope(address)),
        )
    }

    pub fn includes(self, address: &SocketAddr) -> bool {
        self.0 & scope(address) != 0
    }
}

fn scope(address: &SocketAddr) -> u8 {
    match address.ip().to_canonical() {
        ip if ip.is_multicast() || ip.is_unspecified() => 0,
        ip if ip.is_loopback() => LOOPBACK,
        IpAddr::V4(ip) if ip.is_broadcast() => 0,
        IpAddr::V4(ip) if ip.is_link_local() => LINK_LOCAL,
        IpAddr::V6(ip) if ip.is_unicast_link_local() => LINK_LOCAL,
        _ => ROUTED,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn reaches(own: &str, other: &str) -> bool {
        Scopes::of(&[own.parse().unwrap()]).includes(&other.parse().unwrap())
    }

    #[test]
    fn addresses_are_not_dialled_across_scopes() {
        for local in [
            "127.0.0.1:1",
            "[::1]:1",
            "[::ffff:127.0.0.1]:1",
            "169.254.0.7:1",
            "[fe80::1]:1",
        ] {
            assert!(reaches(local, local), "{local}");
            assert!(!reaches("192.0.2.1:1", local), "{local}");
            assert!(!reaches(local, "192.0.2.1:1"), "{local}");
        }
        for nobody in [
            "224.0.0.1:1",
            "255.255.255.255:1",
            "0.0.0.0:1",
            "[ff02::1]:1",
        ] {
            assert!(!reaches("192.0.2.1:1", nobody), "{nobody}");
        }
        assert!(reaches("192.0.2.1:1", "[2001:db8::1]:1"));
    }
}
