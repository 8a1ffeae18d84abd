//! The seeded simulator: `peerlot-lab sim`.
//!
//! [`world`] runs the daemon's own gossip crate over a simulated network; the rivals have models of
//! their own. [`run`] plays one scenario on either, and [`tally`]
//! measures both in the same way.

pub mod growth;
mod liar;
mod network;
mod run;
mod scenario;
mod tally;
#[cfg(test)]
mod tests;
mod world;

use anyhow::Result;
pub use network::packet_bytes;
pub use run::{Cluster, simulate};
pub use scenario::{Sampler, Scenario};
pub use tally::{Outcome, Served};
pub use world::{World, owner};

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
    let lines = [
        ("liars among the members", Some(args.scenario.byzantine), ""),
        ("liars in the gossip", Some(outcome.input), ""),
        ("liars in the answers, steady", Some(outcome.steady), ""),
        ("liars in the answers, peak", Some(outcome.peak), ""),
        ("liars in the victims' answers", outcome.victim, ""),
        ("smeared node", outcome.smeared, " of its fair share"),
        ("dead nodes in the answers", outcome.dead, ""),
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
