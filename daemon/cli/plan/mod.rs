//! `peerlot plan`: the memory to set for a cluster, and what it costs. It needs no daemon.

mod odds;

use anyhow::Result;
use peerlot_gossip::Config;
use peerlot_gossip::costs::{HELD_RECORD_BYTES, VERIFIED_ID_BYTES, bytes_per_round};
use peerlot_sampler::{Effort, window_rounds};
use peerlot_sketch::LastHeard;
use serde::Serialize;

use super::{output, wrong_usage};
use crate::settings::MAX_MEMORY;
use odds::Population;

/// Beyond this the odds lose digits.
const MAX_NODES: u64 = 100_000_000;
/// A daemon with no peers, resident.
const BASE_RAM_BYTES: u64 = 8 << 20;
/// The attacker's chance of failing, as in most of the node sampling paper's Table I.
const ATTACK_RISK: f64 = 0.1;

#[derive(clap::Args)]
pub struct Args {
    /// Members of the cluster, the hostile ones included
    #[arg(long, value_parser = clap::value_parser!(u64).range(2..=MAX_NODES))]
    nodes: u64,

    /// Certificates that an attacker may hold
    #[arg(long, default_value_t = 0)]
    hostile: u64,

    /// How far the hostile share of one node's sample may exceed that of the cluster
    #[arg(long, default_value_t = 0.05, value_parser = |text: &str| within(text, 0.001, 0.5))]
    tolerance: f64,

    /// The accepted chance that a sample is over the tolerance, or wholly hostile
    #[arg(long, default_value_t = 0.001, value_parser = |text: &str| within(text, 1e-30, 0.5))]
    risk: f64,

    /// Also show this value of sampler.memory
    #[arg(long, value_parser = clap::value_parser!(u64).range(1..=MAX_MEMORY as u64))]
    memory: Option<u64>,

    /// Print a JSON object
    #[arg(long)]
    json: bool,
}

fn within(text: &str, low: f64, high: f64) -> Result<f64, String> {
    let number = text.parse().ok().filter(|n| (low..=high).contains(n));
    number.ok_or_else(|| format!("expected a fraction from {low:?} to {high:?}"))
}

#[derive(Serialize)]
struct Plan {
    nodes: u64,
    hostile: u64,
    hostile_share: f64,
    tolerance: f64,
    risk: f64,
    /// The recommended `sampler.memory`.
    memory: u64,
    /// False if even the largest memory that can be set leaves more than `risk`.
    meets_aim: bool,
    choices: Vec<Choice>,
    sketch: Sketch,
    attack: Attack,
}

#[derive(Serialize)]
struct Choice {
    name: &'static str,
    memory: u64,
    holds_everyone: bool,
    chance_unfair: f64,
    chance_wholly_hostile: f64,
    ram_bytes: u64,
    bytes_per_second: u64,
}

#[derive(Serialize)]
struct Sketch {
    width: usize,
    depth: usize,
    bytes: u64,
    window_seconds: u64,
}

#[derive(Serialize)]
struct Attack {
    risk: f64,
    targeted: u64,
    flooding: u64,
}

pub fn run(args: &Args) -> Result<()> {
    if args.hostile > args.nodes - 2 {
        let most = args.nodes - 2;
        wrong_usage(&format!(
            "--hostile can be at most {most}, which leaves two honest nodes"
        ));
    }
    let plan = Plan::new(args, &Config::default())?;
    if !plan.meets_aim {
        output::remark("even the largest memory misses this aim; raise --tolerance or --risk");
    }
    if plan.sketch.width as u64 <= args.nodes {
        output::remark(
            "the sketch stops growing short of this size, so expect worse than these odds",
        );
    }
    if args.json {
        output::print_json(&plan)
    } else {
        output::print(&plan.describe())
    }
}

impl Plan {
    fn new(args: &Args, defaults: &Config) -> Result<Self> {
        let population = Population {
            peers: args.nodes - 1,
            hostile: args.hostile,
        };
        let (nodes, batch) = (args.nodes as usize, defaults.sampler.batch);
        let sketch = Sketch {
            width: LastHeard::width_for(nodes),
            depth: LastHeard::DEPTH,
            bytes: LastHeard::bytes_for(nodes) as u64,
            window_seconds: (defaults.interval
                * window_rounds(nodes, defaults.ids_per_round()) as u32)
                .as_secs(),
        };
        let choice = |(name, memory): (_, u64)| {
            let held = memory.min(population.peers);
            let holds_everyone = held == population.peers;
            let mut config = defaults.clone();
            config.sampler.memory = memory as usize;
            let verified_ids = if holds_everyone { 0 } else { args.nodes };
            let per_round = bytes_per_round(&config, nodes);
            Choice {
                name,
                memory,
                holds_everyone,
                chance_unfair: population.chance_unfair(held, args.tolerance),
                chance_wholly_hostile: population.chance_wholly_hostile(held),
                ram_bytes: BASE_RAM_BYTES
                    + held * HELD_RECORD_BYTES
                    + verified_ids * VERIFIED_ID_BYTES
                    + sketch.bytes,
                bytes_per_second: (per_round / config.interval.as_secs_f64()) as u64,
            }
        };

        // A node that holds less than a batch cannot give a full answer to a pull.
        let most = population.peers.min(MAX_MEMORY as u64);
        let sizes = most.min(batch as u64)..=most;
        let least = population.least_sample(sizes, args.tolerance, args.risk);
        let (meets_aim, least) = (least.is_some(), least.unwrap_or(most));
        // Less than the default saves a few megabytes, and little traffic.
        let memory = least.max(defaults.sampler.memory as u64);
        let choices = [
            Some(("recommended", memory)),
            (least < memory.min(population.peers)).then_some(("least", least)),
            (memory < most && most == population.peers).then_some(("whole", most)),
            args.memory.map(|memory| ("given", memory)),
        ];
        let effort = Effort::against(sketch.width, sketch.depth, ATTACK_RISK)?;
        Ok(Self {
            nodes: args.nodes,
            hostile: args.hostile,
            hostile_share: population.hostile_share(),
            tolerance: args.tolerance,
            risk: args.risk,
            memory,
            meets_aim,
            choices: choices.into_iter().flatten().map(choice).collect(),
            sketch,
            attack: Attack {
                risk: ATTACK_RISK,
                targeted: effort.targeted,
                flooding: effort.flooding,
            },
        })
    }

    fn describe(&self) -> String {
        let heading = [
            "",
            "MEMORY",
            "HOLDS",
            "UNFAIR",
            "ALL HOSTILE",
            "RAM",
            "TRAFFIC",
        ];
        let rows = self.choices.iter().map(|choice| {
            [
                choice.name.to_owned(),
                choice.memory.to_string(),
                if choice.holds_everyone {
                    "everyone"
                } else {
                    "a sample"
                }
                .to_owned(),
                odds(choice.chance_unfair),
                odds(choice.chance_wholly_hostile),
                output::size(choice.ram_bytes),
                format!("{}/s", output::size(choice.bytes_per_second)),
            ]
        });
        let table = output::table([heading.map(String::from)].into_iter().chain(rows));
        let Self {
            nodes,
            hostile,
            memory,
            sketch,
            attack,
            ..
        } = self;
        let share = self.hostile_share * 100.0;
        let limit = (share + self.tolerance * 100.0).min(100.0);
        format!(
            "Set sampler.memory = {memory} for {nodes} nodes, {hostile} of them hostile ({share:.1}%).\n\
             \n\
             {table}\n\
             \n\
             UNFAIR is the chance that one node's sample is over {limit:.1}% hostile, or wholly so, at a\n\
             given moment; the aim is {risk} or less. It assumes that the sampler has settled.\n\
             RAM and traffic are estimates for each node of a quiet cluster, at the default settings.\n\
             \n\
             The sketch has {depth} rows of {width} cells, takes {size} and hears everyone in {window}.\n\
             For a {success:.0}% chance, an attack on it needs {targeted} ids to mask one chosen node, and\n\
             {flooding} to fill a row.",
            risk = odds(self.risk),
            depth = sketch.depth,
            width = sketch.width,
            size = output::size(sketch.bytes),
            window = output::span(sketch.window_seconds),
            success = (1.0 - attack.risk) * 100.0,
            targeted = attack.targeted,
            flooding = attack.flooding,
        )
    }
}

fn odds(chance: f64) -> String {
    match chance {
        0.01.. => format!("{:.1}%", chance * 100.0),
        1e-6.. => format!("1 in {:.0}", 1.0 / chance),
        1e-99.. => format!("{chance:.0e}"),
        _ => "~0".to_owned(),
    }
}
