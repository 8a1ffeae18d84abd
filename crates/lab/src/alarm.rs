//! `alarm`: how often the bias alarm rises for nothing, and how soon it rises under attack.

mod model;
mod simulated;
mod watch;

use anyhow::{Result, ensure};
use clap::ValueEnum;
use rand::SeedableRng;
use rand::rngs::StdRng;
use serde::Serialize;

use watch::{Score, Watch};

/// 1% of the nodes are replaced every 60 rounds, with or without an attack.
const CHURN_PER_ROUND: f64 = 0.01 / 60.0;

#[derive(clap::Args)]
pub struct Args {
    /// Cluster sizes to try
    #[arg(long, value_delimiter = ',', default_value = "10,100,1000")]
    nodes: Vec<usize>,
    /// Memories to try
    #[arg(long, value_delimiter = ',', default_value = "128")]
    memory: Vec<usize>,
    /// Ids in a reply
    #[arg(long, default_value_t = 32)]
    batch: usize,
    /// Without an attack, the cluster goes through churn, mass joins and mass departures
    #[arg(long, value_enum)]
    attack: Option<Attack>,
    /// The liars' share of the members
    #[arg(long, default_value_t = 0.1)]
    byzantine: f64,
    /// Follow one node in a model of its input, instead of every node in the simulator
    #[arg(long)]
    model: bool,
    /// Rounds of a simulated run without an attack
    #[arg(long, default_value_t = 5000, conflicts_with_all = ["model", "attack"])]
    rounds: u32,
    /// Runs of each setting
    #[arg(long, default_value_t = 1)]
    runs: u64,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Attack {
    /// Liars send only their own ids; in the model, just enough to double their share
    Flood,
    /// Liars send one id, over and over
    Peak,
}

#[derive(Clone, Copy, Serialize)]
struct Setting {
    nodes: usize,
    memory: usize,
    batch: usize,
    #[serde(skip)]
    byzantine: f64,
}

impl Setting {
    fn liars(&self) -> usize {
        ((self.nodes as f64 * self.byzantine) as usize).max(1)
    }
}

#[derive(Serialize)]
struct Row {
    #[serde(flatten)]
    setting: Setting,
    #[serde(flatten)]
    score: Score,
}

pub fn run(args: &Args, seed: u64) -> Result<()> {
    let sizes = 4..=1_000_000;
    ensure!(
        args.nodes.iter().all(|n| sizes.contains(n)),
        "--nodes must be from 4 to 1000000"
    );
    ensure!(
        args.memory.iter().all(|n| sizes.contains(n)),
        "--memory must be from 4 to 1000000"
    );
    ensure!(
        (2..=256).contains(&args.batch),
        "--batch must be from 2 to 256"
    );
    ensure!(
        args.byzantine > 0.0 && args.byzantine < 0.5,
        "--byzantine must be above 0 and below 0.5"
    );
    let rng = &mut StdRng::seed_from_u64(seed);
    let mut rows = Vec::new();
    for &nodes in &args.nodes {
        for &memory in &args.memory {
            let (batch, byzantine) = (args.batch, args.byzantine);
            let setting = Setting {
                nodes,
                memory,
                batch,
                byzantine,
            };
            let mut score = Score::default();
            for _ in 0..args.runs {
                match (args.attack, args.model) {
                    (Some(attack), true) => score.add(&model::attacked_run(&setting, attack, rng)),
                    (None, true) => score.add(&model::honest_run(&setting, rng)),
                    (Some(attack), false) => {
                        simulated::attacked_run(&setting, attack, &mut score, rng)
                    }
                    (None, false) => {
                        simulated::honest_run(&setting, args.rounds.into(), &mut score, rng)
                    }
                }
            }
            let row = Row { setting, score };
            if !args.json {
                println!("{}", row.describe());
            }
            rows.push(row);
        }
    }
    if args.json {
        println!("{}", serde_json::to_string(&rows)?);
    }
    Ok(())
}

impl Row {
    fn describe(&self) -> String {
        let (Setting { nodes, memory, .. }, score) = (self.setting, &self.score);
        let mut line = format!("{nodes:>6} nodes, memory {memory:>4}:");
        if score.attacked == 0 || score.false_windows > 0 {
            line += &format!(
                " {} false in {} windows.",
                score.false_windows, score.honest_windows
            );
        }
        if score.attacked > 0 {
            line += &format!(
                " {} of {} noticed in two windows, the slowest after {} ({} rounds).",
                score.noticed_in_two_windows,
                score.attacked,
                score.slowest_windows,
                score.slowest_rounds
            );
        }
        if score.heard_under_attack > 0 {
            let share = score.liars_heard as f64 / score.heard_under_attack as f64;
            line += &format!(" Liars had {share:.2} of the input.");
        }
        line
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SMALL: Setting = Setting {
        nodes: 40,
        memory: 16,
        batch: 16,
        byzantine: 0.2,
    };

    #[test]
    fn real_gossip_with_churn_and_mass_joins_raises_no_alarm() {
        let mut score = Score::default();
        simulated::honest_run(&SMALL, 3000, &mut score, &mut StdRng::seed_from_u64(1));
        assert!(score.honest_windows > 50, "{}", score.honest_windows);
        assert_eq!(score.false_windows, 0);
    }

    #[test]
    fn every_node_notices_a_flood_or_a_peak_within_two_windows() {
        let rng = &mut StdRng::seed_from_u64(1);
        for attack in [Attack::Flood, Attack::Peak] {
            let mut score = Score::default();
            simulated::attacked_run(&SMALL, attack, &mut score, rng);
            score.add(&model::attacked_run(&SMALL, attack, rng));
            assert!(score.attacked > 20, "{}", score.attacked);
            assert_eq!(score.noticed_in_two_windows, score.attacked);
        }
    }
}
