//! `bench serf`: peerlot and Serf at their shipped defaults, measured by the same code.
//!
//! Wherever one cluster is timed with the other running, it is peerlot that bears the load.

mod cluster;
pub mod side;
mod system;

use std::path::PathBuf;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::value_parser;
use serde::Serialize;
use serde_json::json;

use super::median;
use crate::program::{Binary, version};
use cluster::{Departure, Idle, START_LIMIT};
use side::{Order, Side};
use system::System;

/// Between launches, for each node so far, where a cluster did not form when all started at once.
/// Every Serf node passes each join on a dozen times.
const GENTLE_GAP: Duration = Duration::from_millis(15);

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    binary: Binary,
    /// The Serf to compare with
    #[arg(long, value_name = "PATH", default_value = "serf")]
    serf: PathBuf,
    /// Cluster sizes
    #[arg(long, value_delimiter = ',', default_value = "16,64,200", value_parser = value_parser!(u16).range(3..=500))]
    nodes: Vec<u16>,
    /// Starts, kills and leaves at each size; the median counts
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u8).range(1..))]
    trials: u8,
    /// The wait for the gossip of the start to end
    #[arg(long, default_value = "30s", value_parser = humantime::parse_duration)]
    settle: Duration,
    /// The window of the idle figures
    #[arg(long, default_value = "2m", value_parser = humantime::parse_duration)]
    idle: Duration,
    /// Print JSON, with every trial
    #[arg(long)]
    json: bool,
}

/// Everything measured of one system at one size.
#[derive(Serialize)]
struct Figures {
    #[serde(flatten)]
    idle: Idle,
    kill_s: Vec<f64>,
    leave_s: Vec<f64>,
    start_s: Vec<f64>,
    /// Whether the last of those was given up, and so stands for a longer time.
    start_given_up: bool,
}

/// A line of the table: its JSON key, its label, and how to read it off.
type Row = (&'static str, &'static str, fn(&Figures) -> f64);

const ROWS: [Row; 6] = [
    ("memory", "idle resident memory, MiB", |of| {
        of.idle.resident_mib
    }),
    ("cpu", "idle CPU, ms/s", |of| of.idle.cpu_ms_per_s),
    ("bytes", "idle bytes sent, B/s", |of| of.idle.bytes_per_s),
    ("kill", "kill -9 to median node, s", |of| median(&of.kill_s)),
    ("leave", "leave to median node, s", |of| median(&of.leave_s)),
    ("start", "start to all know all, s", |of| {
        median(&of.start_s)
    }),
];

pub fn run(args: &Args, seed: u64) -> Result<()> {
    let peerlot = args.binary.path()?;
    let serf = version(&args.serf, "version").context("install Serf, or name it with --serf")?;
    let versions = [version(&peerlot, "--version")?, format!("serf {serf}")];
    let mut sides = [
        Side::open(System::Peerlot, &peerlot, seed)?,
        Side::open(System::Serf, &args.serf, seed)?,
    ];
    let mut sizes = Vec::new();
    for &size in &args.nodes {
        let [ours, theirs] = compare(&mut sides, size.into(), args)?;
        if !args.json {
            print_table(size, &versions, &ours, &theirs);
        }
        let ratio = |&(key, _, read): &Row| (key.into(), json!(read(&ours) / read(&theirs)));
        let ratios = serde_json::Map::from_iter(ROWS.iter().map(ratio));
        sizes.push(json!({"nodes": size, "peerlot": ours, "serf": theirs, "ratios": ratios}));
    }
    if args.json {
        println!("{:#}", json!({"versions": versions, "sizes": sizes}));
    }
    Ok(())
}

fn compare([ours, theirs]: &mut [Side; 2], size: usize, args: &Args) -> Result<[Figures; 2]> {
    let trials = usize::from(args.trials);
    let spare = 2 * trials;

    eprintln!("{size} nodes: starting each cluster {trials} times");
    let start = |side: &mut Side, gap| -> Result<Option<f64>> {
        side.ask::<()>(Order::Stop)?;
        side.ask(Order::Start { size, spare, gap })
    };
    // A start that fails has swamped the machine for minutes, so it is not repeated.
    let time_starts = |side: &mut Side| -> Result<Vec<f64>> {
        let starts = (0..trials).map_while(|_| start(side, Duration::ZERO).transpose());
        starts.collect()
    };
    let our_starts = time_starts(ours)?;
    ours.ask::<()>(Order::Stop)?;
    let their_starts = time_starts(theirs)?;
    let gap = |starts: &[f64]| {
        if starts.len() < trials {
            GENTLE_GAP
        } else {
            Duration::ZERO
        }
    };
    if their_starts.len() < trials {
        start(theirs, GENTLE_GAP)?.context("Serf's cluster does not form, even node by node")?;
    }
    start(ours, gap(&our_starts))?.context("peerlot's cluster does not form")?;
    ours.ask::<()>(Order::Confirm)?;
    theirs.ask::<()>(Order::Confirm)?;

    let wait = humantime::format_duration(args.settle + args.idle);
    eprintln!("{size} nodes: idling for {wait}");
    thread::sleep(args.settle);
    let (our_idle, their_idle) = thread::scope(|scope| {
        let beside = scope.spawn(|| theirs.ask(Order::Idle(args.idle)));
        let our_idle = ours.ask(Order::Idle(args.idle));
        (our_idle, beside.join().expect("asking does not panic"))
    });
    let (our_idle, their_idle) = (our_idle?, their_idle?);

    eprintln!("{size} nodes: {trials} kills and {trials} leaves in each cluster");
    let finish = |side: &mut Side, idle, mut start_s: Vec<f64>| -> Result<Figures> {
        let mut lose =
            |how| -> Result<Vec<f64>> { (0..trials).map(|_| side.ask(Order::Lose(how))).collect() };
        let (kill_s, leave_s) = (lose(Departure::Kill)?, lose(Departure::Leave)?);
        side.ask::<()>(Order::Confirm)?;
        side.ask::<()>(Order::Stop)?;
        let start_given_up = start_s.len() < trials;
        start_s.extend(start_given_up.then_some(START_LIMIT.as_secs_f64()));
        Ok(Figures {
            idle,
            kill_s,
            leave_s,
            start_s,
            start_given_up,
        })
    };
    Ok([
        finish(ours, our_idle, our_starts)?,
        finish(theirs, their_idle, their_starts)?,
    ])
}

fn print_table(size: u16, [peerlot, serf]: &[String; 2], ours: &Figures, theirs: &Figures) {
    let heading = format!("{size} nodes");
    println!("{heading:<28}{peerlot:>16}{serf:>16}{:>8}", "ratio");
    for (_, label, read) in ROWS {
        let (ours, theirs) = (read(ours), read(theirs));
        let ratio = ours / theirs;
        println!("{label:<28}{ours:>16.3}{theirs:>16.3}{ratio:>8.2}");
    }
    for (name, figures) in [(peerlot, ours), (serf, theirs)] {
        if figures.start_given_up {
            let limit = START_LIMIT.as_secs();
            println!("A cluster of {name} did not form. That start counts as {limit} s.");
        }
    }
    println!();
}
