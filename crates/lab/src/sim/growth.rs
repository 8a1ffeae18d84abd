//! `peerlot-lab growth` and `soak`: what a node costs as the cluster grows, and as time passes.

use anyhow::{Result, ensure};
use indicatif::ProgressBar;
use peerlot_gossip::Config;
use peerlot_gossip::costs::HELD_RECORD_BYTES;
use peerlot_sketch::LastHeard;

use super::{Cluster, Scenario, World};
use crate::attack::Member;

#[derive(clap::Args)]
pub struct GrowthArgs {
    /// The sizes of cluster to run. 10,000 nodes take about 9 GiB at the default memory
    #[arg(long, value_delimiter = ',', default_value = "1000,10000", value_parser = clap::value_parser!(u32).range(2..=1_000_000))]
    nodes: Vec<Member>,
    /// Ids that a node holds
    #[arg(long, default_value_t = 1024, value_parser = clap::value_parser!(u16).range(1..=16384))]
    memory: u16,
    /// Share of the members replaced every 60 rounds
    #[arg(long, default_value_t = 0.0)]
    churn: f64,
    /// Rounds to run; the second half is measured [default: 600 at 1,000 nodes, and 300 at more]
    #[arg(long, value_parser = clap::value_parser!(u32).range(4..))]
    rounds: Option<u32>,
}

pub fn growth(args: &GrowthArgs, seed: u64) -> Result<()> {
    println!(
        "| Nodes | Bytes a round | Handshakes a round | CPU a round, µs | Records, KiB | Settled sketch, KiB |"
    );
    println!("|--:|--:|--:|--:|--:|--:|");
    for &nodes in &args.nodes {
        // A whole cluster changes partners only every few hundred rounds, and a sampled one takes
        // over a hundred to settle.
        let rounds = args.rounds.unwrap_or((600_000 / nodes).clamp(300, 600));
        let scenario = Scenario {
            nodes,
            byzantine: 0.0,
            memory: args.memory,
            churn: args.churn,
            rounds: Some(rounds),
            ..Scenario::default()
        };
        scenario.validate()?;
        let progress = crate::progress::bar(rounds.into(), "rounds");
        let outcome = super::simulate(&scenario, seed, &progress);
        progress.finish_and_clear();
        let held = u64::from(args.memory).min(u64::from(nodes) - 1);
        println!(
            "| {nodes} | {:.0} | {:.3} | {:.0} | {} | {} |",
            outcome.bytes_per_round,
            outcome.handshakes_per_round,
            outcome.cpu_per_round * 1e6,
            held * HELD_RECORD_BYTES / 1024,
            LastHeard::bytes_for(nodes as usize) / 1024,
        );
    }
    Ok(())
}

#[derive(clap::Args)]
pub struct SoakArgs {
    /// Members that join, and later leave or die
    #[arg(long, default_value_t = 100_000, value_parser = clap::value_parser!(u32).range(100..=1_000_000))]
    joins: Member,
    /// Ids that a node holds. Under 12, it holds a sample
    #[arg(long, default_value_t = 1024, value_parser = clap::value_parser!(u16).range(1..=16384))]
    memory: u16,
}

pub fn soak(args: &SoakArgs, seed: u64) -> Result<()> {
    let progress = crate::progress::bar(args.joins.into(), "joins");
    let stretches = churn(args.joins, args.memory.into(), seed, &progress);
    progress.finish_and_clear();
    println!(
        "{:>8} {:>14} {:>13} {:>6}",
        "joins", "table entries", "sketch bytes", "links"
    );
    for (stretch, [entries, sketch, links]) in (1..).zip(&stretches) {
        println!(
            "{:>8} {entries:>14} {sketch:>13} {links:>6}",
            args.joins / STRETCHES * stretch
        );
    }
    ensure!(is_flat(&stretches), "a node's state is still growing");
    Ok(())
}

const STRETCHES: Member = 10;

/// Whether the second half of a run needed at most 5% more table entries than the first.
pub(super) fn is_flat(stretches: &[[usize; 3]]) -> bool {
    let (early, late) = stretches.split_at(stretches.len() / 2);
    let most = |stretches: &[[usize; 3]]| {
        stretches
            .iter()
            .map(|sizes| sizes[0])
            .max()
            .unwrap_or_default()
    };
    most(late) <= most(early) * 21 / 20
}

/// Passes short-lived members through a small cluster. Returns, for each stretch of the run, the
/// most table entries, sketch bytes and links that a lasting member had.
pub(super) fn churn(
    joins: Member,
    memory: usize,
    seed: u64,
    progress: &ProgressBar,
) -> Vec<[usize; 3]> {
    const LASTING: Member = 4;
    const PASSING: Member = 8;
    let mut config = Config::default();
    config.sampler.memory = memory;
    let pause = config.interval / 4;
    let mut world = World::new(config, 0, seed);
    (0..LASTING + PASSING).for_each(|member| world.start_from(member, 0));
    let mut stretches = vec![[0; 3]; STRETCHES as usize];
    for join in 0..joins {
        let oldest = LASTING + join;
        if join % 2 == 0 {
            world.act(oldest, |node, now| node.leave(now));
        }
        world.kill(oldest);
        world.start_from(oldest + PASSING, 0);
        let end = world.network.now + pause;
        while world.step(end).is_some() {}
        let most = &mut stretches[(join * STRETCHES / joins) as usize];
        for node in world.hosts[..LASTING as usize]
            .iter()
            .filter_map(|host| host.node.as_ref())
        {
            let sizes = [node.table_entries(), node.sketch_bytes(), node.link_count()];
            *most = std::array::from_fn(|which| most[which].max(sizes[which]));
        }
        progress.inc(1);
    }
    stretches
}
