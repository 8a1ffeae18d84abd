//! `peerlot-lab testnet`: real daemons under a real flood, with the paper's sampler and the default.

use std::time::Duration;

use anyhow::{Result, ensure};
use peerlot_sampler::Strategy;
use tokio::time::{Instant, sleep};

use super::liars::Gang;
use super::testnet::{Binary, Testnet};
use crate::attack::Attack;

/// Lines of the table for each sampler.
const LINES: u32 = 10;
/// Looks at the daemons that each line averages.
const LOOKS: u32 = 4;

#[derive(clap::Parser)]
pub struct Args {
    /// Honest daemons
    #[arg(long, default_value_t = 48, value_parser = clap::value_parser!(u8).range(2..))]
    honest: u8,
    /// Liars
    #[arg(long, default_value_t = 12, value_parser = clap::value_parser!(u8).range(1..))]
    liars: u8,
    /// The daemons' sampler.memory
    #[arg(long, default_value_t = 16)]
    memory: u16,
    /// The samplers to try, one after the other
    #[arg(long, value_delimiter = ',', default_value = "paper,default")]
    sampler: Vec<Strategy>,
    /// What the liars do
    #[arg(long, value_enum, default_value_t = Attack::Flood)]
    attack: Attack,
    /// Rounds for each sampler
    #[arg(long, default_value_t = 400, value_parser = clap::value_parser!(u32).range(40..=100_000))]
    rounds: u32,
    /// The length of a round
    #[arg(long, default_value = "200ms", value_parser = humantime::parse_duration)]
    interval: Duration,
    #[command(flatten)]
    binary: Binary,
}

/// Means over the daemons.
#[derive(Clone, Copy, Default)]
struct Shares {
    gossip: f64,
    answers: f64,
    alarmed: f64,
}

impl Shares {
    fn mean(all: &[Self]) -> Self {
        let mean =
            |part: fn(&Self) -> f64| all.iter().map(part).sum::<f64>() / all.len().max(1) as f64;
        Self {
            gossip: mean(|shares| shares.gossip),
            answers: mean(|shares| shares.answers),
            alarmed: mean(|shares| shares.alarmed),
        }
    }

    fn print(self, label: &str) {
        let [gossip, answers, alarmed] =
            [self.gossip, self.answers, self.alarmed].map(|share| share * 100.0);
        println!("{label:>9} {gossip:>13.1}% {answers:>14.1}% {alarmed:>12.0}%");
    }
}

pub fn run(args: &Args, seed: u64) -> Result<()> {
    let fair = f64::from(args.liars) / (f64::from(args.honest) + f64::from(args.liars));
    println!(
        "{} honest daemons at memory {}, and {} liars: {:.0}% of the members.",
        args.honest,
        args.memory,
        args.liars,
        fair * 100.0
    );
    for &strategy in &args.sampler {
        super::block_on(attack(args, strategy, seed))?;
    }
    Ok(())
}

/// Returns the means over the second half.
async fn attack(args: &Args, strategy: Strategy, seed: u64) -> Result<Shares> {
    let variables = [
        ("PEERLOT_SAMPLER__MEMORY", args.memory.to_string()),
        ("PEERLOT_SAMPLER__STRATEGY", strategy.to_string()),
        (
            "PEERLOT_GOSSIP__INTERVAL",
            humantime::format_duration(args.interval).to_string(),
        ),
    ];
    let testnet = Testnet::start(&args.binary.path()?, args.honest.into(), &variables).await?;
    let gang = Gang::start(
        &testnet.issuer,
        args.liars.into(),
        testnet.entry,
        args.attack,
        seed,
    )?;
    println!(
        "\nsampler.strategy = \"{strategy}\"\n{:>9} {:>14} {:>15} {:>13}",
        "round", "liars' gossip", "liars' answers", "alarm raised"
    );
    let began = Instant::now();
    let watch = async {
        let (start, mut lines) = (rounds(&testnet).await?, Vec::new());
        for line in 0..LINES {
            let mut looks = Vec::new();
            for look in line * LOOKS + 1..=(line + 1) * LOOKS {
                // By the daemons' own count, which a busy machine slows down.
                while rounds(&testnet).await?
                    < start + u64::from(args.rounds * look / (LINES * LOOKS))
                {
                    sleep(args.interval).await;
                }
                looks.push(measure(&testnet, &gang).await?);
            }
            lines.push(Shares::mean(&looks));
            lines[line as usize].print(&(args.rounds * (line + 1) / LINES).to_string());
        }
        anyhow::Ok(Shares::mean(&lines[lines.len() / 2..]))
    };
    let settled = tokio::select! {
        settled = watch => settled?,
        () = gang.attack(testnet.entry, args.interval) => unreachable!("liars never give up"),
    };
    settled.print("settled");
    let calls = gang.calls_per_round(began.elapsed().div_duration_f64(args.interval));
    println!("Each liar got {calls:.1} calls through in a round.");
    Ok(settled)
}

async fn rounds(testnet: &Testnet) -> Result<u64> {
    let counters = testnet.clients[0].status().await?.counters;
    ensure!(
        counters.contains_key("rounds"),
        "the daemon does not count rounds"
    );
    Ok(counters["rounds"])
}

async fn measure(testnet: &Testnet, gang: &Gang) -> Result<Shares> {
    let mut all = Vec::new();
    for client in &testnet.clients {
        let members = client.members().await?;
        let evidence = client.audit().await?.evidence.unwrap_or_default();
        let weight = |liars_only: bool| -> f64 {
            let sightings = evidence
                .window
                .iter()
                .filter(|sighting| !liars_only || gang.includes(&sighting.id));
            sightings.map(|sighting| 1.0 / sighting.probability).sum()
        };
        let liars = members
            .iter()
            .filter(|peer| gang.includes(&peer.id))
            .count();
        all.push(Shares {
            gossip: weight(true) / weight(false).max(1.0),
            answers: liars as f64 / members.len().max(1) as f64,
            alarmed: evidence.alarm.into(),
        });
    }
    Ok(Shares::mean(&all))
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;

    #[test]
    fn real_daemons_give_flooding_liars_only_their_share() {
        let flags = "testnet --honest 24 --liars 6 --memory 8 --rounds 320 --interval 100ms";
        let args = Args::parse_from(flags.split(' '));
        let settled = super::super::block_on(attack(&args, Strategy::Default, 1)).unwrap();
        assert!(
            settled.gossip > 0.4,
            "the attack does not bite: {}",
            settled.gossip
        );
        // Six of each daemon's 29 peers is 0.207, and chance moves a run this short by about 0.015.
        assert!(
            (0.12..0.29).contains(&settled.answers),
            "{}",
            settled.answers
        );
    }
}
