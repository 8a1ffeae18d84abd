//! Reading a query and writing its reply (RFC 1035), with EDNS (RFC 6891) and truncation.
//!
//! `simple_dns` reads names and options, and writes records. Its parser refuses types and classes
//! that it does not know, and takes the EDNS version from the wrong byte, so those fixed fields are
//! read here. It never sees any record but OPT, since a query needs no other.

use simple_dns::rdata::{OPT, RData};
use simple_dns::{CLASS, Name, Packet, PacketFlag, RCODE, ResourceRecord, TYPE};

const HEADER_BYTES: usize = 12;
const MAX_LABEL_BYTES: u8 = 63;
/// What every client takes over UDP.
const MIN_UDP_BYTES: u16 = 512;
/// Loopback does not fragment, so this can be large enough for the longest list of SRV records.
const MAX_UDP_BYTES: u16 = 16 * 1024;
/// The longest query that is read. An honest one has under 400 bytes, unless it is padded.
pub const MAX_QUERY_BYTES: u16 = 4096;

/// Bits in the header's third byte.
const RESPONSE: u8 = 0x80;
const OPCODE: u8 = 0x78;
const RECURSION_DESIRED: u8 = 0x01;
/// A bit in the first byte of EDNS's flags, which a reply repeats (RFC 3225).
const DNSSEC_OK: u8 = 0x80;

#[derive(Clone, Copy)]
pub enum Transport {
    Udp,
    Tcp,
}

pub struct Question {
    /// In the letter case in which it was asked.
    pub name: Name<'static>,
    pub kind: TYPE,
    /// The most bytes that the reply may have.
    pub room: usize,
}

pub struct Answer {
    pub code: RCODE,
    pub records: Vec<ResourceRecord<'static>>,
    pub authority: Vec<ResourceRecord<'static>>,
    pub additional: Vec<ResourceRecord<'static>>,
}

impl From<RCODE> for Answer {
    fn from(code: RCODE) -> Self {
        Self {
            code,
            records: Vec::new(),
            authority: Vec::new(),
            additional: Vec::new(),
        }
    }
}

struct Query<'a> {
    /// The header and the question, as they came.
    start: &'a [u8],
    packet: Packet<'a>,
    kind: u16,
    class: u16,
    edns: Option<Edns>,
}

#[derive(Clone, Copy)]
struct Edns {
    udp_bytes: u16,
    version: u8,
    flags: u8,
}

/// The reply to `bytes`, if they deserve one, and its code. `resolve` gets well-formed questions
/// of the class IN.
pub fn reply(
    bytes: &[u8],
    transport: Transport,
    resolve: impl FnOnce(&Question) -> Answer,
) -> Option<(Vec<u8>, RCODE)> {
    let header = bytes.first_chunk::<HEADER_BYTES>()?;
    // Two servers that answered each other's replies would never stop.
    if header[2] & RESPONSE != 0 {
        return None;
    }
    if header[2] & OPCODE != 0 {
        return Some(bare_reply(header, RCODE::NotImplemented));
    }
    let mut copy = Vec::new();
    let Some(query) = Query::parse(bytes, &mut copy) else {
        return Some(bare_reply(header, RCODE::FormatError));
    };
    let room = usize::from(match (transport, query.edns) {
        (Transport::Tcp, _) => u16::MAX,
        (Transport::Udp, None) => MIN_UDP_BYTES,
        (Transport::Udp, Some(edns)) => edns.udp_bytes.clamp(MIN_UDP_BYTES, MAX_UDP_BYTES),
    });
    let answer = if query.edns.is_some_and(|edns| edns.version != 0) {
        RCODE::BADVERS.into()
    } else if query.class != CLASS::IN as u16 {
        RCODE::Refused.into()
    } else {
        resolve(&Question {
            name: query.packet.questions.first()?.qname.clone().into_owned(),
            kind: query.kind.into(),
            room,
        })
    };
    let code = answer.code;
    Some(match query.write_reply(answer, room) {
        Some(reply) => (reply, code),
        None => bare_reply(header, RCODE::ServerFailure),
    })
}

fn bare_reply(header: &[u8; HEADER_BYTES], code: RCODE) -> (Vec<u8>, RCODE) {
    let flags = RESPONSE | header[2] & (OPCODE | RECURSION_DESIRED);
    let mut reply = vec![header[0], header[1], flags, code as u8];
    reply.resize(HEADER_BYTES, 0);
    (reply, code)
}

impl<'a> Query<'a> {
    /// Takes one question, and at most an OPT record after it.
    fn parse(bytes: &'a [u8], copy: &'a mut Vec<u8>) -> Option<Self> {
        let has_edns = match bytes.get(4..HEADER_BYTES)? {
            [0, 1, 0, 0, 0, 0, 0, additional @ (0 | 1)] => *additional == 1,
            _ => return None,
        };
        let mut end = HEADER_BYTES;
        // The first name of a message has nothing to point to, so it is only labels.
        while let length @ 1.. = *bytes.get(end)? {
            end += 1 + usize::from(Some(length).filter(|&it| it <= MAX_LABEL_BYTES)?);
        }
        let (start, rest) = bytes.split_at_checked(end + 5)?;
        let number = |at: usize| u16::from_be_bytes([start[at], start[at + 1]]);
        let edns = match *rest {
            _ if !has_edns => None,
            // The root's name, the type OPT, the class, and the TTL.
            [0, 0, 41, high, low, _, version, flags, ..] => Some(Edns {
                udp_bytes: u16::from_be_bytes([high, low]),
                version,
                flags,
            }),
            _ => return None,
        };

        // The parser gets the type A, the class IN, and no reserved bit, which is to be ignored.
        copy.extend(bytes);
        copy[end + 1..end + 5].copy_from_slice(&[0, 1, 0, 1]);
        copy[3] &= !0x40;
        Some(Self {
            start,
            packet: Packet::parse(copy).ok()?,
            kind: number(end + 1),
            class: number(end + 3),
            edns,
        })
    }

    fn write_reply(self, answer: Answer, room: usize) -> Option<Vec<u8>> {
        let mut reply = Packet::new_reply(self.packet.id());
        for flag in [PacketFlag::RECURSION_DESIRED, PacketFlag::CHECKING_DISABLED] {
            if self.packet.has_flags(flag) {
                reply.set_flags(flag);
            }
        }
        if matches!(answer.code, RCODE::NoError | RCODE::NameError) {
            reply.set_flags(PacketFlag::AUTHORITATIVE_ANSWER);
        }
        *reply.rcode_mut() = answer.code;
        reply.questions = self.packet.questions;
        reply.answers = answer.records;
        reply.name_servers = answer.authority;
        // HAProxy reads no additional record that comes after OPT.
        let mut optional = answer.additional.len();
        reply.additional_records = answer.additional;
        let opt = self.edns.map(|edns| edns.record(answer.code));
        reply.additional_records.extend(opt);

        loop {
            let mut bytes = reply.build_bytes_vec_compressed().ok()?;
            if bytes.len() <= room {
                // This puts back the type and the class.
                let question = bytes.get_mut(HEADER_BYTES..self.start.len())?;
                question.copy_from_slice(&self.start[HEADER_BYTES..]);
                return Some(bytes);
            }
            if optional > 0 {
                // A client can ask for these, so their loss is not truncation (RFC 2181, section 9).
                reply.additional_records.drain(..optional);
                optional = 0;
            } else {
                reply.answers.pop()?;
                reply.set_flags(PacketFlag::TRUNCATION);
            }
        }
    }
}

impl Edns {
    /// The OPT record of a reply, which has the upper bits of its `code`.
    fn record(self, code: RCODE) -> ResourceRecord<'static> {
        let ttl = u32::from_be_bytes([code as u8 >> 4, 0, self.flags & DNSSEC_OK, 0]);
        let opt = RData::OPT(OPT {
            opt_codes: Vec::new(),
            udp_packet_size: MAX_QUERY_BYTES,
            version: 0,
        });
        ResourceRecord::new(Name::new_unchecked(""), CLASS::IN, ttl, opt)
    }
}
