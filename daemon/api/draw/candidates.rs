//! The peers that a draw chooses among, with their tags already read.
//!
//! Looking up, parsing and sorting a thousand peers' tags costs several times the draw itself.
//! Applications repeat a few queries, so the result is kept until the peers change.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};

use peerlot_identity::{Record, SERVICES_TAG, Tags};

use super::filter::{has_all, offers};
use super::weights::Claim;
use crate::handle::Peers;
use crate::quoting::quote;

/// Queries kept. Each takes up to 24 bytes a peer, and one that was dropped is only slower.
const CACHED_QUERIES: usize = 16;

/// The parts of a request that read records. No tag or service has an empty name, so that means none.
#[derive(Default, PartialEq)]
pub struct Query {
    pub tags: Tags,
    pub service: String,
    pub weight_tag: String,
    pub spread_tag: String,
    pub certified_only: bool,
    /// Whether the order within a spread value matters.
    pub by_id: bool,
}

#[derive(Clone, Copy)]
pub struct Candidate {
    /// Its place in [`Peers::records`].
    pub index: u32,
    /// Candidates with the same spread value have the same group.
    pub group: u32,
    pub claim: Claim,
}

impl Candidate {
    pub fn record<'a>(&self, peers: &'a Peers) -> &'a Record {
        &peers.records[self.index as usize]
    }
}

pub struct Matching {
    pub candidates: Vec<Candidate>,
    /// About tags that the query reads and that none of them has.
    pub warnings: Vec<String>,
}

#[derive(Default)]
pub struct Cache {
    peers: Weak<Peers>,
    /// Oldest first.
    queries: VecDeque<(Query, Arc<Matching>)>,
}

impl Cache {
    /// The peers that match, sorted by spread value.
    pub fn candidates(&mut self, peers: &Arc<Peers>, query: Query) -> Arc<Matching> {
        if self.peers.as_ptr() != Arc::as_ptr(peers) {
            self.peers = Arc::downgrade(peers);
            self.queries.clear();
        }
        if let Some((_, known)) = self.queries.iter().find(|(known, _)| *known == query) {
            return Arc::clone(known);
        }
        if self.queries.len() == CACHED_QUERIES {
            self.queries.pop_front();
        }
        let candidates = query.run(&peers.records);
        self.queries.push_back((query, Arc::clone(&candidates)));
        candidates
    }
}

impl Query {
    fn needs_certificate(&self) -> bool {
        self.certified_only && !self.service.is_empty()
    }

    fn is_offered_by(&self, record: &Record) -> bool {
        offers(record, &self.service)
            && (!self.needs_certificate() || record.certificate().names_service(&self.service))
    }

    fn run(&self, records: &[Arc<Record>]) -> Arc<Matching> {
        let mut matching = Vec::with_capacity(records.len());
        let (mut has_weight, mut has_spread) = (false, false);
        for (index, record) in (0..).zip(records) {
            let fixed = record.certificate().tags();
            let tags = if self.certified_only {
                fixed
            } else {
                record.tags()
            };
            if has_all(tags, &self.tags) && self.is_offered_by(record) {
                let certified = fixed.contains_key(&self.weight_tag);
                let (weight, spread) = (tags.get(&self.weight_tag), tags.get(&self.spread_tag));
                has_weight |= weight.is_some();
                has_spread |= spread.is_some();
                matching.push((spread, index, Claim::read(weight, certified)));
            }
        }
        if self.by_id {
            matching.sort_by_cached_key(|&(_, index, _)| records[index as usize].id());
        }
        matching.sort_by_key(|&(value, ..)| value);
        let mut candidates = Vec::with_capacity(matching.len());
        for (group, members) in (0..).zip(matching.chunk_by(|a, b| a.0 == b.0)) {
            let candidate = |&(_, index, claim)| Candidate {
                index,
                group,
                claim,
            };
            candidates.extend(members.iter().map(candidate));
        }
        let mut warnings = Vec::new();
        for (key, is_found, purpose) in [
            (&self.weight_tag, has_weight, "weigh by"),
            (&self.spread_tag, has_spread, "spread over"),
        ] {
            if !key.is_empty() && !is_found && !candidates.is_empty() {
                let kind = if self.certified_only {
                    "certified tag"
                } else {
                    "tag"
                };
                let key = quote(key);
                warnings.push(format!(
                    "no matching peer has the {kind} {key} to {purpose}"
                ));
            }
        }
        let claims_it = |record: &Arc<Record>| {
            offers(record, &self.service) && has_all(record.certificate().tags(), &self.tags)
        };
        if self.needs_certificate() && candidates.is_empty() && records.iter().any(claims_it) {
            let service = quote(&self.service);
            warnings.push(format!(
                "peers offer {service}, but no certificate of theirs lists it in the tag \
                 {SERVICES_TAG}"
            ));
        }
        Arc::new(Matching {
            candidates,
            warnings,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cache_reuses_recent_queries_and_keeps_only_a_few() {
        let (mut cache, peers) = (Cache::default(), Arc::default());
        let query = |n: usize| Query {
            tags: Tags::new(),
            service: String::new(),
            weight_tag: n.to_string(),
            spread_tag: String::new(),
            certified_only: false,
            by_id: false,
        };
        for n in 0..100 {
            let first = cache.candidates(&peers, query(n));
            assert!(Arc::ptr_eq(&first, &cache.candidates(&peers, query(n))));
            assert_eq!(cache.queries.len(), CACHED_QUERIES.min(n + 1));
        }
    }
}
