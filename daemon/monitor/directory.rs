//! Samples hold only the start of each id. This remembers the rest, and the name, for some of them.

use std::fmt;

use indexmap::IndexMap;
use peerlot_identity::{NodeId, Record};
use peerlot_proto::v1::AuditMember;
use rand::{Rng, RngExt};

/// Some 60 KiB: every member of a small cluster, or the loud ones of a large one.
const MAX_MEMBERS: usize = 512;

/// The first 8 bytes of an id: too many to match by grinding keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Prefix(pub u64);

impl Prefix {
    pub fn of(id: NodeId) -> Self {
        Self(peerlot_gossip::short_id(&id))
    }

    /// Reads a whole id or its first 16 hex digits.
    pub fn parse(id: &str) -> Option<Self> {
        if !matches!(id.len(), 16 | 64) || !id.bytes().all(|byte| byte.is_ascii_hexdigit()) {
            return None;
        }
        u64::from_str_radix(&id[..16], 16).ok().map(Self)
    }
}

impl fmt::Display for Prefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

#[derive(Clone, Default)]
pub struct Directory(IndexMap<Prefix, (NodeId, Box<str>)>);

impl Directory {
    /// Remembers the record's owner. Once full it displaces a random member, but one that `keep`
    /// picks gives way only to another such.
    pub fn note(&mut self, record: &Record, keep: impl Fn(Prefix) -> bool, rng: &mut impl Rng) {
        let prefix = Prefix::of(record.id());
        match self.0.get(&prefix) {
            Some((_, name)) if **name == *record.name() => return,
            None if self.0.len() == MAX_MEMBERS => {
                let index = rng.random_range(0..MAX_MEMBERS);
                let displaced = self.0.get_index(index).map(|(&prefix, _)| prefix);
                if displaced.is_some_and(&keep) && !keep(prefix) {
                    return;
                }
                self.0.swap_remove_index(index);
            }
            _ => {}
        }
        self.insert(record.id(), record.name());
    }

    pub fn insert(&mut self, id: NodeId, name: &str) {
        self.0.insert(Prefix::of(id), (id, name.into()));
    }

    /// The member's whole id and name, if they are remembered.
    pub fn get(&self, prefix: Prefix) -> Option<AuditMember> {
        self.0.get(&prefix).map(|(id, name)| AuditMember {
            id: id.to_string(),
            name: name.to_string(),
        })
    }

    /// As much as is known of the member.
    pub fn member(&self, prefix: Prefix) -> AuditMember {
        self.get(prefix).unwrap_or_else(|| AuditMember {
            id: prefix.to_string(),
            name: String::new(),
        })
    }
}
