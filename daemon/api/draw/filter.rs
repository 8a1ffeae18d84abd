//! Which peers a caller will take.

use std::sync::Arc;

use peerlot_identity::limits::parse_service_name;
use peerlot_identity::{NodeId, Record, Tags};
use rand::seq::IndexedRandom;
use rand::{Rng, RngExt};
use tonic::Status;

use crate::api::limits::{MAX_EXCLUDED, MAX_TAGS};
use crate::quoting::quote;

pub struct Filter {
    pub(super) tags: Tags,
    /// In lower case, or empty for any peer.
    pub(super) service: String,
    /// Sorted.
    pub(super) excluded: Vec<NodeId>,
}

impl Filter {
    pub fn new(tags: Tags, exclude_ids: &[String]) -> Result<Self, Status> {
        let refuse = |message: String| Err(Status::invalid_argument(message));
        if tags.len() > MAX_TAGS {
            return refuse(format!("a filter can have at most {MAX_TAGS} tags"));
        }
        if tags.contains_key("") {
            return refuse("a tag in the filter has an empty key".to_owned());
        }
        if exclude_ids.len() > MAX_EXCLUDED {
            return refuse(format!("at most {MAX_EXCLUDED} ids can be excluded"));
        }
        let mut excluded = exclude_ids
            .iter()
            .map(|id| parse_id(id))
            .collect::<Result<Vec<_>, _>>()?;
        excluded.sort_unstable();
        Ok(Self {
            tags,
            service: String::new(),
            excluded,
        })
    }

    /// Narrows it to the peers that offer `service`, in any letter case, unless that is empty.
    pub fn offering(mut self, service: &str) -> Result<Self, Status> {
        if !service.is_empty() {
            self.service = parse_service_name(service).map_err(|error| {
                Status::invalid_argument(format!("{} names no service: {error}", quote(service)))
            })?;
        }
        Ok(self)
    }

    pub fn service(&self) -> &str {
        &self.service
    }

    pub fn matches_all(&self) -> bool {
        self.tags.is_empty() && self.service.is_empty() && self.excluded.is_empty()
    }

    pub fn matches(&self, record: &Record) -> bool {
        has_all(record.tags(), &self.tags)
            && offers(record, &self.service)
            && self.excluded.binary_search(&record.id()).is_err()
    }

    /// One matching record, uniformly. It reads all the records only if few match.
    pub fn pick<'a>(&self, records: &'a [Arc<Record>], rng: &mut impl Rng) -> Option<&'a Record> {
        let first = records.choose(rng)?;
        if self.matches(first) {
            return Some(first);
        }
        let mut unseen: Vec<&Record> = records.iter().map(|record| &**record).collect();
        while !unseen.is_empty() {
            let record = unseen.swap_remove(rng.random_range(..unseen.len()));
            if self.matches(record) {
                return Some(record);
            }
        }
        None
    }
}

pub fn has_all(tags: &Tags, wanted: &Tags) -> bool {
    wanted
        .iter()
        .all(|(key, value)| tags.get(key) == Some(value))
}

/// Every peer offers the service with the empty name.
pub fn offers(record: &Record, service: &str) -> bool {
    service.is_empty() || record.services().contains_key(service)
}

pub fn parse_id(text: &str) -> Result<NodeId, Status> {
    text.parse().map_err(|_| {
        let text = quote(text);
        Status::invalid_argument(format!("{text} is not a node id, which is 64 hex digits"))
    })
}
