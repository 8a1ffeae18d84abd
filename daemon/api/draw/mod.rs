//! GetPeers: uniform, weighted and spread draws from the peers held.
//!
//! Weights alone decide each peer's inclusion probability. The spread tag only groups the peers
//! for the pivotal sampler, so a peer that invents a zone for itself gains nothing.

mod candidates;
mod filter;
#[cfg(test)]
mod tests;
mod weights;

use std::borrow::Cow;
use std::sync::{Arc, Mutex, PoisonError};

use peerlot_identity::Record;
use peerlot_proto::v1::{DrawMethod, DrawStep, GetPeersRequest, GetPeersResponse, Weighing};
use peerlot_sampler::pivotal::{self, Method, Sampler, Step, Unit};
use rand::rngs::SmallRng;
use rand::seq::{SliceRandom, index};
use rand::{Rng, SeedableRng};
use tonic::Status;

use super::convert;
use super::limits::{MAX_COUNT, MAX_R};
use crate::handle::{Hidden, Peers};
use candidates::{Cache, Candidate, Query};
pub use filter::Filter;
use weights::Weights;

/// Enough that neighbours meet about two thirds as often as any other pair, and still cheap.
const DEFAULT_R: u32 = 4;

#[derive(Default)]
pub struct Draws {
    cache: Mutex<Cache>,
}

impl Draws {
    /// Answers GetPeers.
    pub fn answer(
        &self,
        peers: &Arc<Peers>,
        request: GetPeersRequest,
        rng: &mut impl Rng,
    ) -> Result<GetPeersResponse, Status> {
        let count = count_of(&request)?;
        let weights = Weights::of(&request)?;
        let method = method_of(&request)?;
        let is_plain = weights.is_none() && method.is_none() && request.spread_tag.is_empty();
        let filter = Filter::new(request.tags, &request.exclude_ids)?.offering(&request.service)?;

        if is_plain && filter.matches_all() {
            let drawn = uniform(&peers.records, count, rng);
            return Ok(respond(drawn, |record| record, &peers.hidden, "", None));
        }

        let method = method.unwrap_or(Method::RandomPivotal);
        let Filter {
            tags,
            service,
            excluded,
        } = filter;
        let query = Query {
            tags,
            service: service.clone(),
            weight_tag: request.weight_tag,
            spread_tag: request.spread_tag,
            certified_only: request.certified_only,
            by_id: method != Method::RandomPivotal,
        };
        let mut cache = self.cache.lock().unwrap_or_else(PoisonError::into_inner);
        let matching = cache.candidates(peers, query);
        let mut candidates = Cow::Borrowed(&matching.candidates[..]);
        if !excluded.is_empty() {
            let allowed =
                |peer: &Candidate| excluded.binary_search(&peer.record(peers).id()).is_err();
            candidates.to_mut().retain(allowed);
        }

        let weighed = weights.map(|weights| weights.weigh(&candidates, peers));
        let (weights, weighing) = weighed.unzip();
        let drawn = if is_plain {
            uniform(&candidates, count, rng)
        } else {
            let weights = weights.unwrap_or_else(|| vec![1.0; candidates.len()]);
            unequal(&candidates, &weights, count, method, rng)
                .map_err(|error| Status::internal(error.to_string()))?
        };
        Ok(GetPeersResponse {
            warnings: matching.warnings.clone(),
            ..respond(
                drawn,
                |peer| peer.record(peers),
                &peers.hidden,
                &service,
                weighing,
            )
        })
    }

    /// The plain draw of GetPeers, among the peers that offer `service` and that `accept` takes.
    /// The service is in lower case, or empty for any peer.
    pub fn among<'a>(
        &self,
        peers: &'a Arc<Peers>,
        service: &str,
        count: usize,
        accept: &dyn Fn(&Record) -> bool,
        rng: &mut impl Rng,
    ) -> Vec<&'a Record> {
        let query = Query {
            service: service.to_owned(),
            ..Query::default()
        };
        let mut cache = self.cache.lock().unwrap_or_else(PoisonError::into_inner);
        let matching = cache.candidates(peers, query);
        let mut draw = |candidates: &[Candidate]| {
            let drawn = uniform(candidates, count, rng).into_iter();
            Vec::from_iter(drawn.map(|unit| unit.item.record(peers)))
        };
        // Usually all are accepted, and no other record is read. Either draw favours nobody.
        let drawn = draw(&matching.candidates);
        if drawn.iter().all(|record| accept(record)) {
            return drawn;
        }
        let is_accepted = |it: &Candidate| accept(it.record(peers));
        let all = matching.candidates.iter().copied();
        draw(&Vec::from_iter(all.filter(is_accepted)))
    }
}

fn respond<'a, T>(
    drawn: Vec<Unit<T>>,
    record: impl Fn(T) -> &'a Record,
    hidden: &Hidden,
    service: &str,
    weighing: Option<Weighing>,
) -> GetPeersResponse {
    let describe = |unit: Unit<T>| {
        let peer = convert::peer_offering(record(unit.item), hidden, service);
        (peer, unit.probability)
    };
    let (peers, inclusion_probabilities) = drawn.into_iter().map(describe).unzip();
    GetPeersResponse {
        peers,
        inclusion_probabilities,
        weighing,
        warnings: Vec::new(),
    }
}

/// Every subset and every order is equally likely, and the time is in proportion to `count`.
fn uniform<'a, T>(all: &'a [T], count: usize, rng: &mut impl Rng) -> Vec<Unit<&'a T>> {
    let count = count.min(all.len());
    let unit = |index: usize| Unit {
        item: &all[index],
        probability: count as f64 / all.len() as f64,
    };
    let chosen = index::sample(rng, all.len(), count);
    chosen.iter().map(unit).collect()
}

fn unequal<'a>(
    candidates: &'a [Candidate],
    weights: &[f64],
    count: usize,
    method: Method,
    rng: &mut impl Rng,
) -> Result<Vec<Unit<&'a Candidate>>, pivotal::Error> {
    // Every candidate costs random numbers. A quick generator is safe, as each draw seeds it anew.
    let rng = &mut SmallRng::from_rng(rng);
    let probabilities = pivotal::inclusion_probabilities(weights, count)?;
    let (mut sampler, mut group) = (Sampler::new(method)?, 0);
    for (candidate, probability) in candidates.iter().zip(probabilities) {
        if candidate.group != group {
            group = candidate.group;
            sampler.end_group(rng);
        }
        sampler.push(candidate, probability, rng)?;
    }
    let mut drawn = sampler.finish(rng);
    drawn.shuffle(rng);
    Ok(drawn)
}

fn count_of(request: &GetPeersRequest) -> Result<usize, Status> {
    match request.count.unwrap_or(1) {
        count @ 1..=MAX_COUNT => Ok(count as usize),
        count => Err(Status::invalid_argument(format!(
            "count is {count}, but must be from 1 to {MAX_COUNT}"
        ))),
    }
}

fn method_of(request: &GetPeersRequest) -> Result<Option<Method>, Status> {
    let refuse = |message: String| Err(Status::invalid_argument(message));
    let step = match DrawStep::try_from(request.step) {
        Ok(DrawStep::Unspecified | DrawStep::Brewer) => Step::Brewer,
        Ok(DrawStep::ComplementaryBrewer) => Step::ComplementaryBrewer,
        Ok(DrawStep::RandomDirection) => Step::RandomDirection,
        Err(_) => return refuse(format!("this daemon knows no step {}", request.step)),
    };
    let r = match request.r.unwrap_or(DEFAULT_R) {
        r @ 2..=MAX_R => r as usize,
        r => return refuse(format!("r is {r}, but must be from 2 to {MAX_R}")),
    };
    let is_tuned = request.r.is_some() || request.step() != DrawStep::Unspecified;
    match DrawMethod::try_from(request.method) {
        Err(_) => refuse(format!("this daemon knows no method {}", request.method)),
        Ok(DrawMethod::Multivotal) => Ok(Some(Method::Multivotal { step, r })),
        Ok(DrawMethod::GeneralisedFuller) => Ok(Some(Method::GeneralisedFuller { step, r })),
        Ok(_) if is_tuned => {
            refuse("a step or r needs the multivotal or the generalised Fuller method".into())
        }
        Ok(DrawMethod::Unspecified) => Ok(None),
        Ok(DrawMethod::RandomPivotal) => Ok(Some(Method::RandomPivotal)),
        Ok(DrawMethod::OrderedPivotal) => Ok(Some(Method::OrderedPivotal)),
        Ok(DrawMethod::Fuller) => Ok(Some(Method::Fuller)),
    }
}
