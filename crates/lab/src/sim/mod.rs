//! The seeded simulator: `peerlot-lab sim`.
//!
//! [`world`] runs the daemon's own gossip crate over a simulated network, with the [`liars`] and the
//! [`events`]; the rivals have models of their own. [`run`] plays one scenario on either, and
//! [`tally`] measures both in the same way.

mod behaviour;
mod events;
pub mod growth;
mod liars;
mod network;
mod outcome;
mod run;
mod scenario;
mod served;
mod tally;
#[cfg(test)]
mod tests;
mod validate;
mod waits;
mod world;

use anyhow::Result;
pub use behaviour::behaviour_digest;
pub use network::packet_bytes;
pub use outcome::Outcome;
pub use run::{Cluster, simulate};
pub use scenario::{Sampler, Scenario};
pub use served::Served;
pub use world::World;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    scenario: Scenario,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

pub fn run(args: &Args, seed: u64) -> Result<()> {
    args.scenario.validate()?;
    let progress = crate::progress::bar(args.scenario.rounds().into(), "rounds");
    let outcome = simulate(&args.scenario, seed, &progress);
    progress.finish_and_clear();
    if args.json {
        println!("{}", serde_json::to_string(&outcome)?);
        return Ok(());
    }
    let last = |shares: &[f32]| shares.last().map(|&share| f64::from(share));
    let lines = [
        ("liars among the members", Some(args.scenario.byzantine), ""),
        ("liars in the gossip", Some(outcome.input), ""),
        ("liars in the answers, steady", Some(outcome.steady), ""),
        ("liars in the answers, peak", Some(outcome.peak), ""),
        ("liars at the worst node", Some(outcome.worst_node), ""),
        (
            "liars at the worst node, peak",
            Some(outcome.worst_node_peak),
            "",
        ),
        (
            "busiest tenth, last round",
            last(&outcome.busiest_tenth),
            " of honest members' draws",
        ),
        (
            "liars at joiners, last round",
            last(&outcome.joiner_shares),
            "",
        ),
        (
            "joiners serve everyone within",
            outcome.joiner_rounds.map(f64::from),
            " rounds",
        ),
        ("liars in the victims' answers", outcome.victim, ""),
        ("smeared node", outcome.smeared, " of its fair share"),
        ("dead nodes in the answers", outcome.dead, ""),
        ("dead nodes, peak", outcome.dead_peak, ""),
        (
            "deaths are noticed within",
            outcome.death_rounds.map(f64::from),
            " rounds",
        ),
        (
            "newcomer at half its share",
            outcome.newcomer_rounds,
            " rounds",
        ),
        ("turnover", Some(outcome.turnover), " ids a round"),
        (
            "traffic",
            Some(outcome.bytes_per_round / 1000.0),
            " kB a node and round",
        ),
        (
            "traffic of a start",
            outcome.start_bytes.map(|bytes| bytes / 1000.0),
            " kB a node in 150 rounds",
        ),
        (
            "handshakes",
            Some(outcome.handshakes_per_round),
            " a node and round",
        ),
    ];
    for (label, value, unit) in lines {
        if let Some(value) = value {
            println!("{label:<31}{value:>8.3}{unit}");
        }
    }
    Ok(())
}
