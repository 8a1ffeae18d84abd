//! Drawing from the peers held: GetPeers, and the filter that other calls share with it.

use std::sync::Arc;

use peerlot_identity::{NodeId, Record, Tags};
use peerlot_proto::v1::{GetPeersRequest, GetPeersResponse};
use rand::seq::index;
use rand::{Rng, RngExt};
use tonic::Status;

use super::convert;
use super::limits::{MAX_COUNT, MAX_EXCLUDED, MAX_TAGS};

/// Which peers a caller will take.
pub struct Filter {
    tags: Tags,
    /// Sorted.
    excluded: Vec<NodeId>,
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
        Ok(Self { tags, excluded })
    }

    pub fn matches(&self, record: &Record) -> bool {
        let has = |(key, value)| record.tags().get::<String>(key) == Some(value);
        self.tags.iter().all(has) && self.excluded.binary_search(&record.id()).is_err()
    }

    fn takes_all(&self) -> bool {
        self.tags.is_empty() && self.excluded.is_empty()
    }
}

fn parse_id(text: &str) -> Result<NodeId, Status> {
    text.parse().map_err(|_| {
        let text = convert::quoted(text);
        Status::invalid_argument(format!("{text} is not a node id, which is 64 hex digits"))
    })
}

/// Answers GetPeers.
pub fn answer(
    records: &[Arc<Record>],
    request: GetPeersRequest,
    rng: &mut impl Rng,
) -> Result<GetPeersResponse, Status> {
    let count = request.count.unwrap_or(1);
    if !(1..=MAX_COUNT).contains(&count) {
        let message = format!("count is {count}, but must be from 1 to {MAX_COUNT}");
        return Err(Status::invalid_argument(message));
    }
    let filter = Filter::new(request.tags, &request.exclude_ids)?;
    let drawn = uniform(records, &filter, count as usize, rng);
    Ok(GetPeersResponse {
        peers: drawn.into_iter().map(convert::peer).collect(),
    })
}

/// Up to `count` distinct matching records, with every subset and every order equally likely.
///
/// Without a filter this takes time in proportion to `count`. With one it is a Fisher-Yates
/// shuffle that stops at the `count`-th match, so it reads all the records only if few match.
pub fn uniform<'a>(
    records: &'a [Arc<Record>],
    filter: &Filter,
    count: usize,
    rng: &mut impl Rng,
) -> Vec<&'a Record> {
    let count = count.min(records.len());
    if filter.takes_all() {
        let chosen = index::sample(rng, records.len(), count);
        return chosen.iter().map(|index| &*records[index]).collect();
    }
    let mut unseen: Vec<&Record> = records.iter().map(|record| &**record).collect();
    let mut drawn = Vec::with_capacity(count);
    while drawn.len() < count && !unseen.is_empty() {
        let record = unseen.swap_remove(rng.random_range(..unseen.len()));
        if filter.matches(record) {
            drawn.push(record);
        }
    }
    drawn
}

#[cfg(test)]
mod tests {
    use std::collections::{BTreeMap, BTreeSet};

    use rand::SeedableRng;
    use rand::rngs::StdRng;
    use tonic::Code;

    use super::*;
    use crate::api::testing::{record, tags};

    /// Twelve peers, of which the even ones are in zone a.
    fn cluster() -> Vec<Arc<Record>> {
        let zone = |n: u8| if n.is_multiple_of(2) { "a" } else { "b" };
        (0..12).map(|n| record(n, &[("zone", zone(n))])).collect()
    }

    fn request(count: u32) -> GetPeersRequest {
        GetPeersRequest {
            count: Some(count),
            ..Default::default()
        }
    }

    fn names(records: &[Arc<Record>], request: GetPeersRequest, rng: &mut StdRng) -> Vec<String> {
        let peers = answer(records, request, rng).unwrap().peers;
        peers.into_iter().map(|peer| peer.name).collect()
    }

    #[test]
    fn a_draw_has_as_many_distinct_peers_as_asked_or_as_there_are() {
        let (records, mut rng) = (cluster(), StdRng::seed_from_u64(1));
        for (request, expected) in [
            (GetPeersRequest::default(), 1),
            (request(5), 5),
            (request(MAX_COUNT), 12),
        ] {
            let drawn = names(&records, request, &mut rng);
            assert_eq!(drawn.len(), expected);
            assert_eq!(BTreeSet::from_iter(drawn).len(), expected);
        }
        assert!(names(&[], request(3), &mut rng).is_empty());
    }

    #[test]
    fn every_ordered_pair_of_matching_peers_is_equally_likely() {
        let (records, mut rng) = (cluster(), StdRng::seed_from_u64(2));
        let filtered = GetPeersRequest {
            tags: tags(&[("zone", "a")]),
            exclude_ids: vec![records[0].id().to_string()],
            ..request(2)
        };
        let five_even: Vec<_> = records.iter().skip(2).step_by(2).cloned().collect();

        for (held, request) in [(&records, filtered), (&five_even, request(2))] {
            let mut pairs = BTreeMap::<_, f64>::new();
            for _ in 0..4000 {
                *pairs
                    .entry(names(held, request.clone(), &mut rng))
                    .or_default() += 1.0;
            }
            let allowed = |name: &String| five_even.iter().any(|record| record.name() == name);
            assert!(pairs.keys().flatten().all(allowed));
            assert_eq!(pairs.len(), 20);
            // With 19 degrees of freedom, chance exceeds 43.8 once in 1,000.
            let chi_square: f64 = pairs.values().map(|n| (n - 200.0).powi(2) / 200.0).sum();
            assert!(chi_square < 43.8, "{chi_square}");
        }
    }

    #[test]
    fn absurd_requests_are_invalid_arguments_with_short_messages() {
        let id = cluster()[0].id().to_string();
        let excluding = |exclude_ids| GetPeersRequest {
            exclude_ids,
            ..request(1)
        };
        let tagged = |tags| GetPeersRequest { tags, ..request(1) };
        let many_tags = (0..=MAX_TAGS).map(|n| (n.to_string(), String::new()));
        for request in [
            request(0),
            request(MAX_COUNT + 1),
            excluding(vec![id[..8].to_owned()]),
            excluding(vec!["é".repeat(50_000)]),
            excluding(vec![id; MAX_EXCLUDED + 1]),
            tagged(tags(&[("", "a")])),
            tagged(many_tags.collect()),
        ] {
            let status = answer(&[], request, &mut StdRng::seed_from_u64(3)).unwrap_err();
            assert_eq!(status.code(), Code::InvalidArgument);
            assert!(status.message().len() < 300);
        }
    }
}
