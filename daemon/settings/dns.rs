//! The two DNS questions that the system's resolver cannot be asked: SRV and PTR.
//!
//! They go to the name servers of `/etc/resolv.conf`. A full resolver crate would add more code
//! than the gossip protocol has, and an idle daemon's memory is mostly its code.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use simple_dns::rdata::RData;
use simple_dns::{CLASS, Name, Packet, PacketFlag, Question, RCODE, TYPE};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UdpSocket};
use tokio::time::timeout;

/// Seeds are looked up again every few seconds, so one try of each server is enough.
const SERVER_TIMEOUT: Duration = Duration::from_secs(3);
/// As many as the C library reads.
const MAX_SERVERS: usize = 3;
/// A longer answer comes by TCP.
const MAX_DATAGRAM_BYTES: usize = 4096;

#[derive(Debug, PartialEq)]
pub struct Resolver {
    servers: Vec<SocketAddr>,
    search: Vec<String>,
}

/// A host that an SRV record names.
#[derive(Debug, PartialEq)]
pub struct Target {
    pub host: String,
    pub port: u16,
    /// Those that the server sent along, which saves asking for them.
    pub addresses: Vec<IpAddr>,
}

impl Resolver {
    pub async fn of_system() -> Self {
        let read = tokio::task::spawn_blocking(|| std::fs::read_to_string("/etc/resolv.conf"));
        Self::parse(&read.await.ok().and_then(Result::ok).unwrap_or_default())
    }

    fn parse(text: &str) -> Self {
        let (mut servers, mut search) = (Vec::new(), Vec::new());
        for line in text.lines() {
            let mut words = line
                .split(['#', ';'])
                .next()
                .unwrap_or_default()
                .split_whitespace();
            match words.next() {
                Some("nameserver") => {
                    servers.extend(words.next().and_then(|it| it.parse::<IpAddr>().ok()))
                }
                Some("search" | "domain") => {
                    search = words.filter(|&it| it != ".").map(String::from).collect()
                }
                _ => {}
            }
        }
        if servers.is_empty() {
            servers.push(Ipv4Addr::LOCALHOST.into());
        }
        let servers = servers
            .into_iter()
            .take(MAX_SERVERS)
            .map(|ip| (ip, 53).into())
            .collect();
        Self { servers, search }
    }

    /// The targets of `name`, or else of `name` in the first search domain that has any.
    pub async fn services(&self, name: &str) -> io::Result<Vec<Target>> {
        let domains = self.search.iter().filter(|_| !name.ends_with('.'));
        let completed = domains.map(|domain| format!("{name}.{domain}"));
        let mut outcome = Ok(Vec::new());
        for name in [name.to_owned()].into_iter().chain(completed) {
            match self.ask(&name, TYPE::SRV, targets).await {
                Ok(found) if found.is_empty() => {}
                Ok(found) => return Ok(found),
                Err(error) => outcome = Err(error),
            }
        }
        outcome
    }

    pub async fn name_of(&self, ip: IpAddr) -> io::Result<Option<String>> {
        let reversed: String = match ip {
            IpAddr::V4(ip) => ip
                .octets()
                .iter()
                .rev()
                .map(|it| format!("{it}."))
                .collect(),
            IpAddr::V6(ip) => ip
                .octets()
                .iter()
                .rev()
                .map(|it| format!("{:x}.{:x}.", it & 15, it >> 4))
                .collect(),
        };
        let zone = if ip.is_ipv4() {
            "in-addr.arpa"
        } else {
            "ip6.arpa"
        };
        let first_name = |packet: &Packet| {
            packet
                .answers
                .iter()
                .find_map(|record| match &record.rdata {
                    RData::PTR(name) => Some(name.0.to_string()),
                    _ => None,
                })
        };
        self.ask(&(reversed + zone), TYPE::PTR, first_name).await
    }

    async fn ask<T>(&self, name: &str, kind: TYPE, read: fn(&Packet) -> T) -> io::Result<T> {
        let mut query = Packet::new_query(rand::random());
        query.set_flags(PacketFlag::RECURSION_DESIRED);
        let name = Name::new_unchecked(name);
        query
            .questions
            .push(Question::new(name, kind.into(), CLASS::IN.into(), false));
        let query = query.build_bytes_vec().map_err(io::Error::other)?;

        let mut problem = String::new();
        for &server in &self.servers {
            let reply = timeout(SERVER_TIMEOUT, exchange(server, &query)).await;
            let reply = reply.unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into()));
            let cause = match reply.as_deref().map(Packet::parse) {
                Ok(Ok(packet)) if matches!(packet.rcode(), RCODE::NoError | RCODE::NameError) => {
                    return Ok(read(&packet));
                }
                Ok(Ok(packet)) => format!("{:?}", packet.rcode()),
                Ok(Err(error)) => error.to_string(),
                Err(error) => error.to_string(),
            };
            problem = format!("the name server {}: {cause}", server.ip());
        }
        Err(io::Error::other(problem))
    }
}

/// A false answer can only cost a dial, since every peer proves who it is.
async fn exchange(server: SocketAddr, query: &[u8]) -> io::Result<Vec<u8>> {
    let any: IpAddr = match server {
        SocketAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
        SocketAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
    };
    let socket = UdpSocket::bind((any, 0)).await?;
    socket.connect(server).await?;
    socket.send(query).await?;
    let mut reply = vec![0; MAX_DATAGRAM_BYTES];
    let length = loop {
        let length = socket.recv(&mut reply).await?;
        if reply[..length].starts_with(&query[..2]) {
            break length;
        }
    };
    reply.truncate(length);
    // A truncated reply may not parse, so its flag is read from the header alone.
    if !simple_dns::header_buffer::has_flags(&reply, PacketFlag::TRUNCATION).unwrap_or(false) {
        return Ok(reply);
    }
    let mut stream = TcpStream::connect(server).await?;
    stream
        .write_all(&[&(query.len() as u16).to_be_bytes(), query].concat())
        .await?;
    reply.resize(stream.read_u16().await?.into(), 0);
    stream.read_exact(&mut reply).await?;
    Ok(reply)
}

/// Priorities and weights are passed over, as a node tries all its seeds.
fn targets(packet: &Packet) -> Vec<Target> {
    let addresses_of = |host: &Name| {
        let records = packet
            .additional_records
            .iter()
            .filter(|it| it.name == *host);
        let addresses = records.filter_map(|record| match &record.rdata {
            RData::A(it) => Some(Ipv4Addr::from(it.address).into()),
            RData::AAAA(it) => Some(Ipv6Addr::from(it.address).into()),
            _ => None,
        });
        addresses.collect()
    };
    let targets = packet
        .answers
        .iter()
        .filter_map(|record| match &record.rdata {
            // A target of "." says that there is no such service.
            RData::SRV(it) if !it.target.get_labels().is_empty() => Some(Target {
                host: it.target.to_string(),
                port: it.port,
                addresses: addresses_of(&it.target),
            }),
            _ => None,
        });
    targets.collect()
}

#[cfg(test)]
mod tests {
    use simple_dns::ResourceRecord;
    use simple_dns::rdata::{A, PTR, SRV};
    use tokio::net::TcpListener;

    use super::*;

    fn reply_to(query: &[u8], truncate: bool) -> Vec<u8> {
        let query = Packet::parse(query).unwrap();
        let (name, host) = (
            query.questions[0].qname.clone(),
            Name::new_unchecked("a.test"),
        );
        let record = |name, data| ResourceRecord::new(name, CLASS::IN, 1, data);
        let mut reply = Packet::new_reply(query.id());
        match name.to_string().as_str() {
            _ if truncate => reply.set_flags(PacketFlag::TRUNCATION),
            "_peerlot._udp.cluster.test" => {
                let service = SRV {
                    priority: 0,
                    weight: 0,
                    port: 9,
                    target: host.clone(),
                };
                reply.answers.push(record(name, RData::SRV(service)));
                let address = A::from(Ipv4Addr::new(127, 0, 0, 2));
                reply
                    .additional_records
                    .push(record(host, RData::A(address)));
            }
            "2.0.0.127.in-addr.arpa" => reply.answers.push(record(name, RData::PTR(PTR(host)))),
            _ => *reply.rcode_mut() = RCODE::NameError,
        }
        reply.build_bytes_vec_compressed().unwrap()
    }

    /// A resolver whose first server is down, and whose second is a mock on loopback.
    async fn resolver(truncate: bool) -> Resolver {
        let (tcp, udp) = loop {
            let tcp = TcpListener::bind("127.0.0.1:0").await.unwrap();
            if let Ok(udp) = UdpSocket::bind(tcp.local_addr().unwrap()).await {
                break (tcp, udp);
            }
        };
        let down = UdpSocket::bind("127.0.0.1:0")
            .await
            .unwrap()
            .local_addr()
            .unwrap();
        let servers = vec![down, udp.local_addr().unwrap()];
        tokio::spawn(async move {
            let mut query = [0; 512];
            while let Ok((length, from)) = udp.recv_from(&mut query).await {
                udp.send_to(b"noise", from).await.unwrap();
                udp.send_to(&reply_to(&query[..length], truncate), from)
                    .await
                    .unwrap();
            }
        });
        tokio::spawn(async move {
            while let Ok((mut stream, _)) = tcp.accept().await {
                let mut query = vec![0; stream.read_u16().await.unwrap().into()];
                stream.read_exact(&mut query).await.unwrap();
                let reply = reply_to(&query, false);
                stream.write_u16(reply.len() as u16).await.unwrap();
                stream.write_all(&reply).await.unwrap();
            }
        });
        Resolver {
            servers,
            search: vec!["other.test".into(), "test".into()],
        }
    }

    #[tokio::test]
    async fn services_are_found_by_udp_or_tcp_and_in_search_domains() {
        let expected = [Target {
            host: "a.test".into(),
            port: 9,
            addresses: vec![[127, 0, 0, 2].into()],
        }];
        for truncate in [false, true] {
            let resolver = resolver(truncate).await;
            for name in ["_peerlot._udp.cluster.test.", "_peerlot._udp.cluster"] {
                assert_eq!(resolver.services(name).await.unwrap(), expected);
            }
            assert_eq!(
                resolver.services("_peerlot._udp.cluster.").await.unwrap(),
                []
            );
        }
    }

    #[tokio::test]
    async fn an_address_gives_its_name() {
        let resolver = resolver(false).await;
        let name_of = async |ip: &str| resolver.name_of(ip.parse().unwrap()).await.unwrap();
        assert_eq!(name_of("127.0.0.2").await.as_deref(), Some("a.test"));
        assert_eq!(name_of("::1").await, None);
    }

    #[test]
    fn the_last_search_line_and_every_usable_server_are_read() {
        let text = "domain a\nnameserver ::1 # x\nnameserver fe80::1%lo\n;nameserver 127.0.0.9\nsearch b c";
        let servers = vec!["[::1]:53".parse().unwrap()];
        assert_eq!(
            Resolver::parse(text),
            Resolver {
                servers,
                search: vec!["b".into(), "c".into()]
            }
        );
    }
}
