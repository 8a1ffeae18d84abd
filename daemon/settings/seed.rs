//! An address or DNS name through which to join a cluster.

use std::net::SocketAddr;
use std::str::FromStr;
use std::{fmt, io};

use peerlot_identity::limits::check_address;
use rand::seq::SliceRandom;

use super::DEFAULT_PORT;
use super::dns::Resolver;
use super::value::parse_ip;
use crate::quoting::quote;

/// Addresses taken from one name, so that a DNS answer cannot start dials without bound.
const MAX_RESOLVED: usize = 64;
/// Hosts taken from one SRV name, each of which may need a look-up of its own.
const MAX_TARGETS: usize = 16;
/// The limits of DNS (RFC 1035, section 2.3.4).
const MAX_NAME_BYTES: usize = 253;
const MAX_LABEL_BYTES: usize = 63;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Seed {
    Address(SocketAddr),
    Name {
        host: String,
        port: u16,
    },
    /// An SRV name, such as `_peerlot._udp.example.org`, whose records give hosts and ports.
    Service(String),
}

impl Seed {
    /// Every address that the seed stands for now. A name is looked up afresh each time.
    pub async fn resolve(&self) -> io::Result<Vec<SocketAddr>> {
        let found = match self {
            Self::Address(address) => return Ok(vec![*address]),
            Self::Name { host, port } => look_up(host, *port).await?,
            Self::Service(name) => look_up_service(name).await?,
        };
        let mut addresses = Vec::new();
        for found in found {
            let address = SocketAddr::new(found.ip().to_canonical(), found.port());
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

async fn look_up(host: &str, port: u16) -> io::Result<Vec<SocketAddr>> {
    Ok(tokio::net::lookup_host((host, port)).await?.collect())
}

async fn look_up_service(name: &str) -> io::Result<Vec<SocketAddr>> {
    let mut targets = match Resolver::of_system().await.services(name).await {
        Ok(targets) if !targets.is_empty() => targets,
        // Such a name may also be a plain host's.
        other => {
            let cause = other
                .err()
                .unwrap_or_else(|| io::Error::other("it has no SRV record"));
            return look_up(name, DEFAULT_PORT).await.map_err(|_| cause);
        }
    };
    targets.shuffle(&mut rand::rng());
    let (mut found, mut failure) = (Vec::new(), None);
    for target in targets.iter().take(MAX_TARGETS) {
        found.extend(
            target
                .addresses
                .iter()
                .map(|&ip| SocketAddr::new(ip, target.port)),
        );
        if target.addresses.is_empty() {
            match look_up(&target.host, target.port).await {
                Ok(addresses) => found.extend(addresses),
                Err(error) => failure = Some(error),
            }
        }
    }
    failure.filter(|_| found.is_empty()).map_or(Ok(found), Err)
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
        let is_service = host
            .split('.')
            .take(2)
            .filter(|it| it.starts_with('_'))
            .count()
            == 2;
        Ok(match is_service && !text.contains(':') {
            true => Self::Service(host),
            false => Self::Name { host, port },
        })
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
            Self::Service(name) => name.fmt(f),
        }
    }
}
