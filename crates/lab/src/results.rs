//! `peerlot-lab results`: the tables and the plot of docs/results.md.
//!
//! Finished runs are kept in a [`ledger`], so the work can be interrupted and resumed.

mod cases;
mod ledger;

use std::path::PathBuf;
use std::sync::Mutex;
use std::thread;

use anyhow::Result;
use indicatif::ProgressBar;

use crate::plot::{self, Axis, Panel};
use crate::sim::{Outcome, Scenario, simulate};
use cases::{BASALT_FORMING, BRAHMS_FORMING, Figure, LIFE, Row, TABLES, Table, WHOLE, flags};
use ledger::Ledger;

#[derive(clap::Args)]
pub struct Args {
    /// Seeds for each figure, counting up from --seed. Some rows take only one
    #[arg(long, default_value_t = 3)]
    seeds: u64,
    /// The file of finished runs. Those that other code made are not used
    #[arg(long, value_name = "FILE", default_value = "docs/runs.jsonl")]
    runs: PathBuf,
    /// Run nothing, and show what that file has
    #[arg(long)]
    cached: bool,
    /// Where to write the plots
    #[arg(long, value_name = "DIR", default_value = "docs/plots")]
    out: PathBuf,
}

struct Runs<'a> {
    args: &'a Args,
    first_seed: u64,
    ledger: Ledger,
}

pub fn run(args: &Args, first_seed: u64) -> Result<()> {
    let ledger = Ledger::open(&args.runs)?;
    if let Err(stale) = ledger.check_current() {
        eprintln!("note: {stale}");
    }
    let runs = Runs {
        args,
        first_seed,
        ledger,
    };
    if !args.cached {
        runs.fill()?;
    }
    TABLES.iter().for_each(|table| runs.print(table));
    runs.plot()
}

impl Runs<'_> {
    fn seeds(&self, row: &Row) -> impl Iterator<Item = u64> + use<> {
        let count = if row.repeated { self.args.seeds } else { 1 };
        self.first_seed..self.first_seed.saturating_add(count)
    }

    /// Makes the runs that the ledger lacks, on every core.
    fn fill(&self) -> Result<()> {
        let mut missing = Vec::new();
        // The last table has the longest run, which should not be left for the end.
        for table in TABLES
            .iter()
            .cycle()
            .skip(TABLES.len() - 1)
            .take(TABLES.len())
        {
            for row in table.rows {
                let flags = flags(table.flags, row.flags);
                let seeds = self.seeds(row);
                let lacking = seeds.filter(|&seed| self.ledger.get(&flags, seed).is_none());
                missing.extend(lacking.map(|seed| (seed, flags.clone())));
            }
        }
        // Every row then has a figure as early as can be.
        missing.sort_by_key(|&(seed, _)| seed);
        let queue = Mutex::new(missing.into_iter());
        let next = || queue.lock().expect("a simulation does not panic").next();
        let work = || std::iter::from_fn(next).try_for_each(|(seed, flags)| self.add(&flags, seed));
        let cores = thread::available_parallelism()?.get();
        thread::scope(|scope| {
            let workers = Vec::from_iter((0..cores).map(|_| scope.spawn(work)));
            let finish = |worker: thread::ScopedJoinHandle<_>| worker.join().expect("no panic");
            workers.into_iter().try_for_each(finish)
        })
    }

    fn add(&self, flags: &str, seed: u64) -> Result<()> {
        eprintln!("sim {flags} --seed {seed}");
        let mut outcome = simulate(&Scenario::from_flags(flags)?, seed, &ProgressBar::hidden());
        let is_plotted = [LIFE, BRAHMS_FORMING, BASALT_FORMING].map(|it| flags.ends_with(it));
        if seed != self.first_seed || !is_plotted.contains(&true) {
            outcome.shares.clear();
        }
        outcome.busiest_tenth.clear();
        outcome.joiner_shares.clear();
        self.ledger.add(flags, seed, outcome)
    }

    fn print(&self, table: &Table) {
        let names = Vec::from_iter(table.columns.iter().map(|&(name, _)| name));
        println!("\n| {} | Seeds | {} |", table.title, names.join(" | "));
        println!("|---|--:|{}", "--:|".repeat(names.len()));
        for row in table.rows {
            let flags = flags(table.flags, row.flags);
            let seeds = self.seeds(row);
            let outcomes = Vec::from_iter(seeds.filter_map(|seed| self.ledger.get(&flags, seed)));
            let cells = table.columns.iter().map(|&(_, it)| highest(&outcomes, it));
            let cells = Vec::from_iter(cells).join(" | ");
            println!("| {} | {} | {cells} |", row.name, outcomes.len());
        }
    }

    /// The first seed's share of liars in each round.
    fn curve(&self, shared: &str, own: &str) -> Vec<(f64, f64)> {
        let outcome = self.ledger.get(&flags(shared, own), self.first_seed);
        let shares = outcome.map(|outcome| outcome.shares).unwrap_or_default();
        let points = (1..).map(f64::from).zip(shares.into_iter().map(f64::from));
        points.step_by(2).collect()
    }

    fn plot(&self) -> Result<()> {
        let panel = |title: &str| {
            let round = Axis::linear("round: formed at 0, restarted node by node from 200 to 900");
            let share = Axis::percent("liars' share of the answers").range(0.0, 1.0);
            Panel::new(format!("1,000 nodes, 30% flooding: {title}"), round, share)
        };
        let whole = panel("held whole").line("peerlot", self.curve(WHOLE, LIFE));
        let sampled = panel("memory 128")
            .line("peerlot", self.curve("", LIFE))
            .line("Brahms, no restarts", self.curve("", BRAHMS_FORMING))
            .line("Basalt, no restarts", self.curve("", BASALT_FORMING));
        let panels = [whole, sampled].map(|panel| panel.reference("fair", 0.3));
        plot::save(&self.args.out.join("attacks.svg"), 2, &panels)
    }
}

/// A mean over seeds could hide a run that missed its target.
fn highest(outcomes: &[Outcome], figure: Figure) -> String {
    match outcomes.iter().filter_map(figure).reduce(f64::max) {
        None => String::new(),
        Some(value) if value >= 1.0 && value.fract() == 0.0 => format!("{value}"),
        Some(value) if value > 1.5 => format!("{value:.1}"),
        Some(value) => format!("{value:.3}"),
    }
}
