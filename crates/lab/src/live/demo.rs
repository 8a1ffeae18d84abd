//! `peerlot-lab testnet`: real daemons under a real flood, with the paper's sampler and the default.

use std::rc::Rc;
use std::time::Duration;

use anyhow::{Result, ensure};
use peerlot_client::Client;
use peerlot_sampler::Strategy;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use super::liars::Gang;
use super::testnet::Testnet;
use crate::attack::Attack;
use crate::program::Binary;

/// Lines of the table for each sampler.
const LINES: u32 = 10;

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
    #[arg(long, value_parser = Attack::live_parser(), default_value = "flood")]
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
            // By the daemons' own count, which a busy machine slows down.
            while rounds(&testnet).await? < start + u64::from(args.rounds * (line + 1) / LINES) {
                sleep(args.interval).await;
            }
            lines.push(measure(&testnet, &gang).await?);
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

/// Asks all the daemons at once, since each call waits its turn among the liars' handshakes.
async fn measure(testnet: &Testnet, gang: &Rc<Gang>) -> Result<Shares> {
    let mut looks = JoinSet::new();
    for client in &testnet.clients {
        looks.spawn_local(look_at(client.clone(), gang.clone()));
    }
    let all = looks
        .join_all()
        .await
        .into_iter()
        .collect::<Result<Vec<_>>>()?;
    Ok(Shares::mean(&all))
}

async fn look_at(client: Client, gang: Rc<Gang>) -> Result<Shares> {
    let (members, audit) = tokio::try_join!(client.members(), client.audit())?;
    let evidence = audit.evidence.unwrap_or_default();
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
    Ok(Shares {
        gossip: weight(true) / weight(false).max(1.0),
        answers: liars as f64 / members.len().max(1) as f64,
        alarmed: evidence.alarm.into(),
    })
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;

    #[test]
    fn real_daemons_give_flooding_liars_only_their_share() {
        let flags = "testnet --honest 20 --liars 5 --memory 8 --rounds 200 --interval 200ms";
        let args = Args::parse_from(flags.split(' '));
        let settled = super::super::block_on(attack(&args, Strategy::Default, 1)).unwrap();
        assert!(
            settled.gossip > 0.35,
            "the attack does not bite: {}",
            settled.gossip
        );
        // Five of each daemon's 24 peers is 0.208, and chance moves a run this short by about 0.02.
        assert!(
            (0.08..0.31).contains(&settled.answers),
            "{}",
            settled.answers
        );
    }
}
