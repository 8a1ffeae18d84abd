//! The figures of one run, which `sim --json` prints.

use serde::{Deserialize, Serialize};

/// Unless it says otherwise, a figure is a mean over the second half of the run. The liars' share
/// at a node is their share of the live peers that it serves.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Outcome {
    /// The liars' share of the answers.
    pub steady: f64,
    /// The same, in the worst round of all.
    pub peak: f64,
    /// The same, in the last round.
    pub last: f64,
    /// The same, at the honest node where it is highest.
    pub worst_node: f64,
    /// The same, at any honest node in any round.
    pub worst_node_peak: f64,
    /// The liars' share of the ids heard.
    pub input: f64,
    pub turnover: f64,
    pub bytes_per_round: f64,
    pub handshakes_per_round: f64,
    /// The mean bytes that a node sends in its first 150 rounds: a joiner, if the run has any.
    pub start_bytes: Option<f64>,
    /// The simulator's own seconds for each node and round. No seed fixes it, so it is not printed.
    #[serde(skip)]
    pub cpu_per_round: f64,
    /// The liars' share at the victims of an eclipse or of replayed leaves; for newcomers, ever
    /// since they joined.
    pub victim: Option<f64>,
    /// The smeared node's share of the answers, over its fair one.
    pub smeared: Option<f64>,
    /// The share of answers that are nodes that have died, or are down for a restart.
    pub dead: Option<f64>,
    /// The same, in the worst round of all.
    pub dead_peak: Option<f64>,
    /// With `--deaths`, the most rounds until 99% of the honest nodes had stopped serving one.
    pub death_rounds: Option<u32>,
    /// With `--churn`, the median rounds until a newcomer has half its fair share, of those that
    /// joined in the first half.
    pub newcomer_rounds: Option<f64>,
    /// The most rounds that a joiner took to serve every live member, if they all fit its memory.
    pub joiner_rounds: Option<u32>,
    /// The liars' share in the worst round, once the cluster has had time to form: 30 rounds from the
    /// last node's start, or 100 if it is sampled and has liars.
    pub formed_peak: Option<f64>,
    /// The highest `busiest_tenth` from then on.
    pub formed_busiest_tenth: Option<f64>,
    /// The highest of the `joiner_shares` from that age on.
    pub joiner_peak: Option<f64>,
    /// The liars' share of the answers in every round.
    pub shares: Vec<f32>,
    /// For every round, the share of the draws of live honest members that goes to the busiest
    /// tenth of them.
    pub busiest_tenth: Vec<f32>,
    /// The liars' mean share at the joiners in their first round, their second and so on, up to the
    /// age of the youngest.
    pub joiner_shares: Vec<f32>,
}
