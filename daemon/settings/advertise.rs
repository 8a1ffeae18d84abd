//! Which addresses the node gives out, chosen from its interfaces without sending a packet.
//! Only a host name in the settings is looked up.

use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::str::FromStr;
use std::{fmt, io};

use anyhow::{Context, Result, bail, ensure};
use if_addrs::IfAddr;
use ipnet::IpNet;
use peerlot_identity::limits::{MAX_ADDRESSES, check_address};

use super::value::parse_ip;
use super::{DEFAULT_PORT, Seed, Settings};
use crate::quoting::quote;

/// Peers try the addresses in turn, so an automatic choice offers only a few.
const MAX_AUTOMATIC: usize = 4;
/// The longest interface name on Linux.
const MAX_INTERFACE_BYTES: usize = 15;
/// How container and VM managers name their bridges. Every host has the same address on those.
const HOST_ONLY: [&str; 11] = [
    "docker", "br-", "veth", "virbr", "podman", "cni", "flannel", "cali", "kube-", "lxcbr", "lxdbr",
];

/// One entry of the `advertise` setting.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Advertise {
    /// This address, whether or not the host has it, as behind NAT. The port defaults to ours.
    Address(IpAddr, Option<u16>),
    /// The addresses of this interface or, if there is none, perhaps of this host name.
    Interface(String),
    /// The addresses of a host name that cannot be an interface's. The port defaults to ours.
    Host(String, Option<u16>),
    /// The host's addresses in this range.
    Network(IpNet),
}

impl FromStr for Advertise {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if let Some((ip, port)) = parse_ip(text)? {
            let address = SocketAddr::new(ip, port.unwrap_or(DEFAULT_PORT));
            check_address(address).map_err(|error| error.to_string())?;
            return Ok(Self::Address(ip, port));
        }
        if let Ok(network) = text.parse() {
            return Ok(Self::Network(network));
        }
        let allowed = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
        let named = text.contains(|c: char| c.is_ascii_alphabetic()) && text.chars().all(allowed);
        if named && text.len() <= MAX_INTERFACE_BYTES {
            return Ok(Self::Interface(text.to_owned()));
        }
        match text.parse() {
            Ok(Seed::Name { host, port }) => {
                Ok(Self::Host(host, text.contains(':').then_some(port)))
            }
            _ => Err(format!(
                "expected an IP address or host name with an optional port, an interface such as \
                 \"eth0\" or a range such as \"10.0.0.0/8\", found {}",
                quote(text)
            )),
        }
    }
}

/// Interfaces are mostly named like `eth0`. One that is late must not send its name to DNS.
fn may_be_host(name: &str) -> bool {
    let stem = name.trim_end_matches(|c: char| c.is_ascii_digit());
    let is_numbered = stem != name && !stem.ends_with('-');
    matches!(name.parse(), Ok(Seed::Name { .. })) && (name.contains('.') || !is_numbered)
}

impl fmt::Display for Advertise {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Address(ip, Some(port)) => SocketAddr::new(*ip, *port).fmt(f),
            Self::Address(ip, None) => ip.fmt(f),
            Self::Interface(name) | Self::Host(name, None) => name.fmt(f),
            Self::Host(name, Some(port)) => write!(f, "{name}:{port}"),
            Self::Network(network) => network.fmt(f),
        }
    }
}

/// One address of this host.
struct Local {
    interface: String,
    /// The address, with the length of its subnet's prefix.
    network: IpNet,
    running: bool,
}

impl Local {
    /// Lower is better.
    fn rank(&self) -> u8 {
        let host_only = HOST_ONLY.iter().any(|it| self.interface.starts_with(it));
        match self.network.addr() {
            ip if ip.is_loopback() => 4,
            IpAddr::V4(ip) if ip.is_link_local() => 3,
            _ if host_only => 2,
            // At boot an interface can have its address before it has a carrier.
            _ if !self.running => 1,
            _ => 0,
        }
    }

    /// Whether a socket bound to `bound` is reached at this address.
    fn reaches(&self, bound: IpAddr) -> bool {
        match self.network.addr() {
            // It cannot be dialled without a zone, which differs from host to host.
            IpAddr::V6(ip) if ip.is_unicast_link_local() => false,
            ip if bound.is_unspecified() => bound.is_ipv6() || ip.is_ipv4(),
            ip => ip == bound,
        }
    }
}

/// The addresses to put in the node's record, best first: at least one, and never a wildcard.
pub fn choose(settings: &Settings, bound: SocketAddr) -> Result<Vec<SocketAddr>> {
    let look_up = |name: &str| Ok((name, 0).to_socket_addrs()?.map(|it| it.ip()).collect());
    choose_among(settings, bound, local_addresses, look_up)
        .with_context(|| format!("{}: advertise", settings.file.display()))
}

/// The host names among the entries, with their ports. They outlast a change of address.
pub fn host_names(settings: &Settings, bound: SocketAddr) -> Vec<Seed> {
    let is_interface =
        |name: &str| local_addresses().is_ok_and(|all| all.iter().any(|it| it.interface == name));
    let named = |entry: &Advertise| match entry {
        Advertise::Host(name, port) => Some((name.clone(), *port)),
        Advertise::Interface(name) if may_be_host(name) && !is_interface(name) => {
            Some((name.clone(), None))
        }
        _ => None,
    };
    let seed = |(host, port): (String, Option<u16>)| Seed::Name {
        host,
        port: port.unwrap_or(bound.port()),
    };
    settings
        .advertise
        .iter()
        .filter_map(named)
        .map(seed)
        .collect()
}

/// Those of a name's addresses at which peers can reach a socket bound to `bound`.
fn usable(
    name: &str,
    mut found: Vec<IpAddr>,
    bound: SocketAddr,
    port: Option<u16>,
) -> Result<Vec<SocketAddr>> {
    let all = Vec::from_iter(found.iter().map(IpAddr::to_string)).join(", ");
    // Debian gives a host's own name the address 127.0.1.1, which no peer can use.
    let wants_loopback = bound.ip().is_loopback() || name.eq_ignore_ascii_case("localhost");
    let is_dual = bound.is_ipv6() && bound.ip().is_unspecified();
    found.retain(|ip| {
        (wants_loopback || !ip.is_loopback()) && (is_dual || ip.is_ipv4() == bound.is_ipv4())
    });
    // Name servers rotate their answers, which must not pass for a change.
    found.sort();
    found.dedup();
    let addresses = found
        .into_iter()
        .map(|ip| SocketAddr::new(ip, port.unwrap_or(bound.port())));
    let addresses = Vec::from_iter(
        addresses
            .filter(|&it| check_address(it).is_ok())
            .take(MAX_AUTOMATIC),
    );
    ensure!(
        !addresses.is_empty(),
        "{name} stands for {all}, where peers cannot reach a node that listens on {bound}"
    );
    Ok(addresses)
}

fn local_addresses() -> Result<Vec<Local>> {
    let interfaces = if_addrs::get_if_addrs().context("cannot list the network interfaces")?;
    let local = |interface: if_addrs::Interface| {
        let prefix = match &interface.addr {
            IfAddr::V4(address) => address.prefixlen,
            IfAddr::V6(address) => address.prefixlen,
        };
        Some(Local {
            network: IpNet::new(interface.ip(), prefix).ok()?,
            running: interface.is_oper_up(),
            interface: interface.name,
        })
    };
    Ok(interfaces.into_iter().filter_map(local).collect())
}

/// Interfaces are listed only if they matter, since a sandbox may forbid it.
fn choose_among(
    settings: &Settings,
    bound: SocketAddr,
    list: impl Fn() -> Result<Vec<Local>>,
    look_up: impl Fn(&str) -> io::Result<Vec<IpAddr>>,
) -> Result<Vec<SocketAddr>> {
    let of_host = |name: &str, port| {
        let found = look_up(name).with_context(|| format!("cannot look {name} up"))?;
        usable(name, found, bound, port)
    };
    let best = |what: &str, wanted: &dyn Fn(&Local) -> bool| {
        let locals = list()?;
        let usable = locals
            .iter()
            .filter(|it| it.reaches(bound.ip()) && wanted(it));
        let found = best_of(usable.collect(), &settings.seeds, bound.port());
        let all = locals
            .iter()
            .map(|it| format!("{} {}", it.interface, it.network));
        ensure!(
            !found.is_empty(),
            "no address {what} reaches a node that listens on {bound}; this host has {}",
            Vec::from_iter(all).join(", "),
        );
        Ok(found)
    };
    if settings.advertise.is_empty() && bound.ip().is_unspecified() {
        return best("of this host", &|_| true);
    }
    let mut chosen = Vec::new();
    for entry in &settings.advertise {
        let found = match entry {
            Advertise::Address(ip, port) => vec![(*ip, port.unwrap_or(bound.port())).into()],
            Advertise::Host(name, port) => of_host(name, *port)?,
            Advertise::Interface(name) => {
                let is_named = |local: &Local| local.interface == *name;
                match best(&format!("of an interface named {name}"), &is_named) {
                    Err(error) if list().is_ok_and(|all| all.iter().any(is_named)) => {
                        return Err(error);
                    }
                    Err(error) if may_be_host(name) => of_host(name, None).context(error)?,
                    Err(error) => bail!("{error:#}. If {name} is a host name, add its port"),
                    Ok(found) => found,
                }
            }
            Advertise::Network(range) => best(&format!("in {range}"), &|local| {
                range.contains(&local.network.addr())
            })?,
        };
        for address in found {
            if !chosen.contains(&address) && chosen.len() < MAX_ADDRESSES {
                chosen.push(address);
            }
        }
    }
    if chosen.is_empty() {
        chosen.push(bound);
    }
    Ok(chosen)
}

/// Those of the best rank, one for each interface and family. A seed's subnet comes first, as the
/// cluster is evidently there, and then IPv4.
fn best_of(mut locals: Vec<&Local>, seeds: &[Seed], port: u16) -> Vec<SocketAddr> {
    let near_seed = |local: &Local| {
        let near =
            |seed: &Seed| matches!(seed, Seed::Address(it) if local.network.contains(&it.ip()));
        seeds.iter().any(near)
    };
    let is_ipv6 = |local: &Local| local.network.addr().is_ipv6();
    let best_rank = locals.iter().map(|local| local.rank()).min();
    locals.retain(|local| Some(local.rank()) == best_rank);
    locals.sort_by_key(|local| (!near_seed(local), is_ipv6(local)));
    let mut seen = std::collections::HashSet::new();
    locals.retain(|local| seen.insert((local.interface.clone(), is_ipv6(local))));
    let addresses = locals.iter().map(|it| (it.network.addr(), port).into());
    addresses.take(MAX_AUTOMATIC).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    const BUSY_HOST: &str = "lo=127.0.0.1/8 lo=::1/128 docker0=172.17.0.1/16 eth0=fe80::1/64 \
        eth0=2001:db8::5/64 eth0=2001:db8::6/64 eth0=192.0.2.5/24 wg0=100.64.0.5/10";

    /// What a node with these settings would advertise on a host with these addresses.
    fn chosen(host: &str, listen: &str, settings: &str) -> String {
        let local = |text: &str| {
            let (interface, network) = text.split_once('=').unwrap();
            Local {
                interface: interface.into(),
                network: network.parse().unwrap(),
                running: true,
            }
        };
        let list = || Ok(host.split_whitespace().map(local).collect());
        let settings = Settings::of_text("x.toml".as_ref(), settings).unwrap();
        let look_up = |name: &str| {
            let found: &[&str] = match name {
                "web" | "web1" | "web.example.org" | "docker0" => {
                    &["2001:db8::9", "127.0.1.1", "192.0.2.9"]
                }
                "debian" | "localhost" => &["127.0.1.1"],
                _ => return Err(io::Error::other("no such host")),
            };
            Ok(found.iter().map(|ip| ip.parse().unwrap()).collect())
        };
        match choose_among(&settings, listen.parse().unwrap(), list, look_up) {
            Ok(addresses) => format!("{addresses:?}"),
            Err(error) => format!("{error:#}"),
        }
    }

    #[test]
    fn bridges_link_local_and_loopback_addresses_are_a_last_resort() {
        for (host, listen, expected) in [
            (BUSY_HOST, "0.0.0.0:1", "[192.0.2.5:1, 100.64.0.5:1]"),
            (
                BUSY_HOST,
                "[::]:1",
                "[192.0.2.5:1, 100.64.0.5:1, [2001:db8::5]:1]",
            ),
            (BUSY_HOST, "127.0.0.9:1", "[127.0.0.9:1]"),
            (
                "lo=127.0.0.1/8 docker0=172.17.0.1/16 eth0=fd00::2/64",
                "[::]:1",
                "[[fd00::2]:1]",
            ),
            ("lo=127.0.0.1/8 eth0=fe80::1/64", "[::]:1", "[127.0.0.1:1]"),
        ] {
            assert_eq!(chosen(host, listen, ""), expected);
        }
    }

    #[test]
    fn the_address_in_a_seeds_subnet_comes_first() {
        let addresses = chosen(BUSY_HOST, "0.0.0.0:1", "seeds = '100.64.0.9'");
        assert_eq!(addresses, "[100.64.0.5:1, 192.0.2.5:1]");
    }

    #[test]
    fn an_address_an_interface_or_a_range_can_be_asked_for() {
        for (asked, expected) in [
            (
                "198.51.100.1, 198.51.100.1:9",
                "[198.51.100.1:1, 198.51.100.1:9]",
            ),
            ("docker0", "[172.17.0.1:1]"),
            ("eth0, 192.0.2.0/24", "[192.0.2.5:1, [2001:db8::5]:1]"),
            ("100.0.0.0/8", "[100.64.0.5:1]"),
        ] {
            let settings = format!("advertise = '{asked}'");
            assert_eq!(chosen(BUSY_HOST, "[::]:1", &settings), expected);
        }
    }

    #[test]
    fn a_host_name_stands_for_the_addresses_that_peers_can_use() {
        for (asked, listen, expected) in [
            ("web", "[::]:1", "[192.0.2.9:1, [2001:db8::9]:1]"),
            ("web.example.org", "0.0.0.0:1", "[192.0.2.9:1]"),
            ("web1:5", "0.0.0.0:1", "[192.0.2.9:5]"),
            ("localhost", "0.0.0.0:1", "[127.0.1.1:1]"),
            ("debian", "0.0.0.0:1", "where peers cannot reach"),
            ("web1", "0.0.0.0:1", "add its port"),
            ("gone.example", "0.0.0.0:1", "no such host"),
        ] {
            let outcome = chosen(BUSY_HOST, listen, &format!("advertise = '{asked}'"));
            assert!(outcome.contains(expected), "{asked}: {outcome}");
        }
    }

    #[test]
    fn asking_for_what_the_host_lacks_lists_what_it_has() {
        for asked in ["eth9", "10.0.0.0/8", "2001:db8::/32"] {
            let error = chosen(BUSY_HOST, "0.0.0.0:1", &format!("advertise = '{asked}'"));
            assert!(error.contains(asked) && error.contains("wg0 100.64.0.5/10"));
        }
    }
}
