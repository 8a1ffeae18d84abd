//! `alarm`: how often the bias alarm rises for nothing, and how soon it rises under attack.

mod model;
mod watch;

use anyhow::{Result, ensure};
use clap::ValueEnum;
use rand::SeedableRng;
use rand::rngs::StdRng;
use serde::Serialize;

use watch::{Score, Watch};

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
    /// Runs of each setting
    #[arg(long, default_value_t = 1)]
    runs: u64,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Attack {
    /// Liars send their own ids, until these have twice their share of the input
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
    ensure!(args.nodes.iter().all(|n| sizes.contains(n)), "--nodes must be from 4 to 1000000");
    ensure!(args.memory.iter().all(|n| sizes.contains(n)), "--memory must be from 4 to 1000000");
    ensure!(args.batch >= 2, "--batch must be at least 2");
    ensure!(args.byzantine > 0.0 && args.byzantine < 0.5, "--byzantine must be above 0 and below 0.5");
    let rng = &mut StdRng::seed_from_u64(seed);
    let mut rows = Vec::new();
    for &nodes in &args.nodes {
        for &memory in &args.memory {
            let (batch, byzantine) = (args.batch, args.byzantine);
            let setting = Setting { nodes, memory, batch, byzantine };
            let mut score = Score::default();
            for _ in 0..args.runs {
                score.add(&match args.attack {
                    Some(attack) => model::attacked_run(&setting, attack, rng),
                    None => model::honest_run(&setting, rng),
                });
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
        if score.honest_windows > 0 {
            line += &format!(" {} false in {} windows.", score.false_windows, score.honest_windows);
        }
        if score.attacked > 0 {
            line += &format!(
                " {} of {} noticed in two windows, the slowest after {} ({} rounds).",
                score.noticed_in_two_windows, score.attacked, score.slowest_windows, score.slowest_rounds
            );
        }
        line
    }
}
