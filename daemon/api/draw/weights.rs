//! What each peer weighs, when peers can lie about it.
//!
//! The caller and the authority are believed. A peer's own word counts for at most a few times
//! the median, which liars cannot lift above the honest weights while they are a minority.

use std::collections::BTreeMap;

use peerlot_identity::NodeId;
use peerlot_proto::v1::{GetPeersRequest, Weighing};
use tonic::Status;

use super::candidates::Candidate;
use super::filter::parse_id;
use crate::api::limits::MAX_WEIGHTS;
use crate::handle::Peers;

/// Leaves an honest range such as 1, 2, 4, 8 alone, yet a fifth of the peers lying among equal
/// honest ones get no more than half of the answers.
const CAP_IN_MEDIANS: f64 = 4.0;

/// What a peer's weight tag says.
#[derive(Clone, Copy)]
pub enum Claim {
    /// Missing, not a number, negative or infinite.
    Unusable,
    Declared(f64),
    Certified(f64),
}

impl Claim {
    pub fn read(value: Option<&String>, certified: bool) -> Self {
        match value.and_then(|text| text.trim().parse().ok()) {
            Some(weight) if is_weight(weight) && certified => Self::Certified(weight),
            Some(weight) if is_weight(weight) => Self::Declared(weight),
            _ => Self::Unusable,
        }
    }
}

fn is_weight(number: f64) -> bool {
    number.is_finite() && number >= 0.0
}

/// The caller's say in the weights.
pub struct Weights {
    own: BTreeMap<NodeId, f64>,
    cap: Option<f64>,
    default: f64,
}

impl Weights {
    /// `None` for a request without weights.
    pub fn of(request: &GetPeersRequest) -> Result<Option<Self>, Status> {
        let refuse = |message: String| Err(Status::invalid_argument(message));
        let (cap, default) = (request.weight_cap, request.default_weight);
        if request.weight_tag.is_empty() && request.weights.is_empty() {
            if cap.is_some() || default != 0.0 {
                return refuse("a cap or a default weight needs a weight tag or weights".into());
            }
            return Ok(None);
        }
        if request.weights.len() > MAX_WEIGHTS {
            return refuse(format!("at most {MAX_WEIGHTS} peers can be given a weight"));
        }
        if let Some(cap) = cap.filter(|&cap| cap <= 0.0 || cap.is_nan()) {
            return refuse(format!("the cap is {cap:?}, but must be above 0"));
        }
        let expected = "must be a finite number, 0 or more";
        if !is_weight(default) {
            return refuse(format!("the default weight is {default:?}, but {expected}"));
        }
        let mut own = BTreeMap::new();
        for (id, &weight) in &request.weights {
            let id = parse_id(id)?;
            if !is_weight(weight) {
                return refuse(format!("the weight of {id} is {weight:?}, but {expected}"));
            }
            own.insert(id, weight);
        }
        Ok(Some(Self { own, cap, default }))
    }

    /// One finite weight for each candidate, and an account of those that were changed.
    pub fn weigh(&self, candidates: &[Candidate], peers: &Peers) -> (Vec<f64>, Weighing) {
        let mut weighing = Weighing {
            cap: self.cap.or_else(|| cap_on_declared(candidates)),
            ..Weighing::default()
        };
        let weigh = |candidate: &Candidate| {
            let own = match self.own.is_empty() {
                true => None,
                false => self.own.get(&candidate.record(peers).id()).copied(),
            };
            let (weight, cap) = match (own, candidate.claim) {
                (Some(weight), _) | (None, Claim::Certified(weight)) => (weight, self.cap),
                (None, Claim::Declared(weight)) => (weight, weighing.cap),
                (None, Claim::Unusable) => {
                    weighing.unweighted += 1;
                    (self.default, self.cap)
                }
            };
            let cut = cap.filter(|&cap| weight > cap);
            weighing.capped += u32::from(cut.is_some());
            cut.unwrap_or(weight)
        };
        (candidates.iter().map(weigh).collect(), weighing)
    }
}

fn cap_on_declared(candidates: &[Candidate]) -> Option<f64> {
    let mut claims = candidates.iter().map(|candidate| candidate.claim);
    claims.find(|claim| matches!(claim, Claim::Declared(weight) if *weight > 0.0))?;
    // Zeros are left out, or a cluster that is mostly drained would cap everyone at nothing.
    let mut positive = Vec::with_capacity(candidates.len());
    for candidate in candidates {
        if let Claim::Declared(weight) | Claim::Certified(weight) = candidate.claim
            && weight > 0.0
        {
            // Positive floats sort as their bits do, and integers compare faster.
            positive.push(weight.to_bits());
        }
    }
    // Of two middle weights the lower, so that one liar beside one honest peer is still capped.
    let middle = (positive.len() - 1) / 2;
    let (_, median, _) = positive.select_nth_unstable(middle);
    Some(f64::from_bits(*median) * CAP_IN_MEDIANS)
}
