//! The names under `peerlot.`, and their records. Every TTL is 0, so every query is a fresh draw.
//!
//! | Name | Records |
//! |---|---|
//! | `any` | A, AAAA: the addresses of one peer |
//! | `NAME.service`, `_NAME._tcp.service` | The same among those that offer it. SRV: all of them |
//! | `NAME.node` | A, AAAA: those of one node with that name, which may be this one |
//! | `PREFIX.id` | A, AAAA: those of the node whose id starts so. SRV records point here |

use std::net::IpAddr;
use std::sync::Arc;

use peerlot_identity::Record;
use peerlot_identity::limits::check_service_name;
use rand::Rng;
use rand::seq::IndexedRandom;
use simple_dns::rdata::{RData, SOA, SRV};
use simple_dns::{CLASS, Name, RCODE, ResourceRecord, TYPE};

use super::message::{Answer, Question};
use crate::api::draw::Draws;
use crate::api::guard;
use crate::handle::{Handle, Hidden, Peers};

const ZONE: &str = "peerlot";
/// A whole id is too long for a label. Nobody can make a key that matches this many bytes of one.
const ID_PREFIX_BYTES: usize = 16;
/// The SRV records of one answer, which then fits the largest UDP reply.
const MAX_TARGETS: usize = 256;
/// An SRV record on the wire.
const SRV_BYTES: usize = 63;

/// Types that only questions have.
const TRANSFERS: [TYPE; 2] = [TYPE::Unknown(251), TYPE::Unknown(252)];
const ANY: TYPE = TYPE::Unknown(255);

pub struct Zone {
    handle: Handle,
    draws: Draws,
}

/// What a name under the zone stands for.
enum Subject<'a> {
    Apex,
    /// A name with no records, but with names below it.
    Branch,
    /// The peers that offer a service, or all of them if it is empty.
    Peers(&'a str),
    Node(&'a str),
    Id(Vec<u8>),
}

impl<'a> Subject<'a> {
    /// Takes a name in lower case, without the zone.
    fn of(name: &'a str) -> Option<Self> {
        match name.rsplit_once('.') {
            None if name.is_empty() => Some(Self::Apex),
            None if name == "any" => Some(Self::Peers("")),
            None if ["service", "node", "id"].contains(&name) => Some(Self::Branch),
            Some(("_tcp" | "_udp", "service")) => Some(Self::Branch),
            Some((rest, "service")) => {
                let service = match rest.split_once('.') {
                    Some((service, "_tcp" | "_udp")) => service.strip_prefix('_')?,
                    _ => rest,
                };
                // No node knows of all services, so any that could exist is taken to be empty.
                check_service_name(service).ok()?;
                Some(Self::Peers(service))
            }
            Some((name, "node")) => Some(Self::Node(name)),
            Some((digits, "id")) if digits.len() == 2 * ID_PREFIX_BYTES => {
                let prefix = data_encoding::HEXLOWER.decode(digits.as_bytes());
                prefix.ok().map(Self::Id)
            }
            _ => None,
        }
    }
}

impl Zone {
    pub fn new(handle: Handle) -> Self {
        let draws = Draws::default();
        Self { handle, draws }
    }

    pub fn resolve(&self, question: &Question, rng: &mut impl Rng) -> Answer {
        let mut labels = Vec::from_iter(question.name.as_bytes());
        let is_ours = |last: &[u8]| last.eq_ignore_ascii_case(ZONE.as_bytes());
        if !labels.pop().is_some_and(is_ours) || TRANSFERS.contains(&question.kind) {
            return RCODE::Refused.into();
        }
        let Ok(peers) = guard::peers(&self.handle, true) else {
            return RCODE::ServerFailure.into();
        };
        let name = String::from_utf8(labels.join(&b'.').to_ascii_lowercase());
        // A dot inside a label would pass for the end of one.
        let is_plain = labels.iter().all(|label| !label.contains(&b'.'));
        let subject = name
            .as_deref()
            .ok()
            .filter(|_| is_plain)
            .and_then(Subject::of);
        let found = subject.and_then(|subject| self.look_up(&peers, subject, question, rng));
        let mut answer = found.unwrap_or(RCODE::NameError.into());
        if answer.records.is_empty() {
            // It tells caches how long to keep the absence (RFC 2308).
            answer.authority.push(record(&name_of(ZONE), soa()));
        }
        answer
    }

    /// `None` if there is no such name.
    fn look_up(
        &self,
        peers: &Arc<Peers>,
        subject: Subject,
        question: &Question,
        rng: &mut impl Rng,
    ) -> Option<Answer> {
        let (status, hidden) = (self.handle.status.load(), &peers.hidden);
        let nodes = peers.records.iter().chain([&status.record]);
        let nodes = nodes.map(|record| &**record);
        let mut answer = Answer::from(RCODE::NoError);
        let records = match (subject, question.kind) {
            (Subject::Apex, TYPE::SOA | ANY) => vec![soa()],
            (Subject::Apex, TYPE::NS) => vec![RData::NS(name_of("localhost").into())],
            (Subject::Apex | Subject::Branch, _) => Vec::new(),
            (Subject::Peers(service), TYPE::SRV) if !service.is_empty() => {
                // One more than fits has the reply marked as truncated.
                let count = MAX_TARGETS.min(question.room / SRV_BYTES + 1);
                let drawn = self.draws.among(peers, service, count, &|_| true, rng);
                let point_to = |peer| target(peer, service, hidden, &mut answer.additional);
                drawn.into_iter().filter_map(point_to).collect()
            }
            (Subject::Peers(service), kind) => one_node(kind, hidden, &mut |accept| {
                self.draws.among(peers, service, 1, accept, rng).pop()
            }),
            (Subject::Node(name), kind) => {
                let is_named = |node: &&Record| node.name().eq_ignore_ascii_case(name);
                let named = Vec::from_iter(nodes.clone().filter(is_named));
                if named.is_empty() && !nodes.clone().any(|node| is_below(node.name(), name)) {
                    return None;
                }
                one_node(kind, hidden, &mut |accept| {
                    let accepted = named.iter().copied().filter(|node| accept(node));
                    Vec::from_iter(accepted).choose(rng).copied()
                })
            }
            (Subject::Id(prefix), kind) => {
                let has_prefix = |node: &&Record| node.id().as_bytes().starts_with(&prefix);
                let node = nodes.clone().find(has_prefix)?;
                one_node(kind, hidden, &mut |accept| accept(node).then_some(node))
            }
        };
        let asked = |data| record(&question.name, data);
        answer.records = records.into_iter().map(asked).collect();
        Some(answer)
    }
}

type Accept<'a> = &'a dyn Fn(&Record) -> bool;

/// The addresses of one node, which `choose` picks among those that have any of this `kind`.
///
/// Resolvers sort the addresses of an answer, so an answer with several nodes would be no fair draw.
fn one_node<'a>(
    kind: TYPE,
    hidden: &Hidden,
    choose: &mut dyn FnMut(Accept) -> Option<&'a Record>,
) -> Vec<RData<'static>> {
    let families: &[bool] = match kind {
        TYPE::A => &[true],
        TYPE::AAAA => &[false],
        // One type is enough (RFC 8482).
        ANY => &[true, false],
        _ => &[],
    };
    for &is_ipv4 in families {
        let fits = |host: &IpAddr| host.is_ipv4() == is_ipv4;
        if let Some(node) = choose(&|node| hosts(node, hidden).any(|host| fits(&host))) {
            return addresses(hosts(node, hidden).filter(fits));
        }
    }
    Vec::new()
}

/// The SRV record for a peer. Its target is named by id, since names are neither unique nor
/// always host names. The target's addresses go to `additional`.
fn target(
    peer: &Record,
    service: &str,
    hidden: &Hidden,
    additional: &mut Vec<ResourceRecord<'static>>,
) -> Option<RData<'static>> {
    let port = *peer.services().get(service)?;
    let digits = data_encoding::HEXLOWER.encode(&peer.id().as_bytes()[..ID_PREFIX_BYTES]);
    let target = name_of(&format!("{digits}.id.{ZONE}"));
    let addresses = addresses(hosts(peer, hidden)).into_iter();
    additional.extend(addresses.map(|data| record(&target, data)));
    Some(RData::SRV(SRV {
        priority: 1,
        // HAProxy sends nothing to a target of weight 0.
        weight: 1,
        port,
        target,
    }))
}

fn hosts(node: &Record, hidden: &Hidden) -> impl Iterator<Item = IpAddr> {
    let all = node.addresses().iter();
    let served = all.filter(|&&address| !hidden.contains(&(node.id(), address)));
    served.map(|address| address.ip())
}

/// One record for each host, though a node may gossip on several of its ports.
fn addresses(hosts: impl Iterator<Item = IpAddr>) -> Vec<RData<'static>> {
    let mut seen = Vec::new();
    let is_new = |host: &IpAddr| {
        seen.push(*host);
        !seen[..seen.len() - 1].contains(host)
    };
    let data = |host| match host {
        IpAddr::V4(host) => RData::A(host.into()),
        IpAddr::V6(host) => RData::AAAA(host.into()),
    };
    hosts.filter(is_new).map(data).collect()
}

/// Whether `name` is like `db.example.org` and `parent` like `example.org`. NXDOMAIN for the parent
/// would deny the name too (RFC 8020).
fn is_below(name: &str, parent: &str) -> bool {
    let mut endings = name.match_indices('.').map(|(dot, _)| &name[dot + 1..]);
    endings.any(|ending| ending.eq_ignore_ascii_case(parent))
}

/// That of a zone which is only served locally (RFC 6303), and whose absences are never cached.
fn soa() -> RData<'static> {
    RData::SOA(SOA {
        mname: name_of("localhost"),
        rname: name_of("nobody.invalid"),
        serial: 1,
        refresh: 3600,
        retry: 1200,
        expire: 604_800,
        minimum: 0,
    })
}

fn name_of(text: &str) -> Name<'static> {
    Name::new_unchecked(text).into_owned()
}

fn record(name: &Name<'static>, data: RData<'static>) -> ResourceRecord<'static> {
    ResourceRecord::new(name.clone(), CLASS::IN, 0, data)
}
