//! An address or DNS name through which to join a cluster.

use std::net::SocketAddr;
use std::str::FromStr;
use std::{fmt, io};

use peerlot_identity::limits::check_address;

use super::DEFAULT_PORT;
use super::value::parse_ip;
use crate::quoting::quote;

/// Addresses taken from one name, so that a DNS answer cannot start dials without bound.
const MAX_RESOLVED: usize = 64;
/// The limits of DNS (RFC 1035, section 2.3.4).
const MAX_NAME_BYTES: usize = 253;
const MAX_LABEL_BYTES: usize = 63;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Seed {
    Address(SocketAddr),
    Name { host: String, port: u16 },
}

impl Seed {
    /// Every address that the seed stands for now. A name is looked up afresh each time.
    pub async fn resolve(&self) -> io::Result<Vec<SocketAddr>> {
        let (host, port) = match self {
            Self::Address(address) => return Ok(vec![*address]),
            Self::Name { host, port } => (host.as_str(), *port),
        };
        let mut addresses = Vec::new();
        for found in tokio::net::lookup_host((host, port)).await? {
            let address = SocketAddr::new(found.ip().to_canonical(), port);
            let usable = check_address(address).is_ok() && !addresses.contains(&address);
            if usable && addresses.len() < MAX_RESOLVED {
                addresses.push(address);
            }
        }
        if addresses.is_empty() {
            return Err(io::Error::other("it has no address that can be dialled"));
        }
        Ok(addresses)
    }
}

impl FromStr for Seed {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        if let Some((ip, port)) = parse_ip(text)? {
            let address = SocketAddr::new(ip, port.unwrap_or(DEFAULT_PORT));
            check_address(address).map_err(|error| error.to_string())?;
            return Ok(Self::Address(address));
        }
        let expected = |wanted| Err(format!("expected {wanted}, found {}", quote(text)));
        if text.contains("://") {
            return expected("HOST:PORT, not a URL");
        }
        let (host, port) = match text.rsplit_once(':') {
            None => (text, DEFAULT_PORT),
            Some((host, port)) => match port.parse() {
                Ok(port @ 1..) => (host, port),
                _ => return expected("a port from 1 to 65535 after the colon"),
            },
        };
        if !is_host_name(host) {
            return expected("a host name or IP address, with an optional port");
        }
        let host = host.to_ascii_lowercase();
        Ok(Self::Name { host, port })
    }
}

fn is_host_name(host: &str) -> bool {
    let host = host.strip_suffix('.').unwrap_or(host);
    let allowed = |c: char| c.is_ascii_alphanumeric() || c == '-' || c == '_';
    let sound =
        |label: &str| (1..=MAX_LABEL_BYTES).contains(&label.len()) && label.chars().all(allowed);
    // The resolver would read a mistyped address such as 10.0.1 as 10.0.0.1.
    let numeric = |label: &str| label.chars().all(|c| c.is_ascii_digit());
    host.len() <= MAX_NAME_BYTES
        && host.split('.').all(sound)
        && !host.rsplit('.').next().is_some_and(numeric)
}

impl fmt::Display for Seed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Address(address) => address.fmt(f),
            Self::Name { host, port } => write!(f, "{host}:{port}"),
        }
    }
}
