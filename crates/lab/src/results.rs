//! `peerlot-lab results`: the tables and plots of docs/results.md.
//!
//! Finished runs are kept in a [`ledger`], so the work can be interrupted and resumed.

mod ledger;
mod tables;

use std::path::PathBuf;
use std::thread;

use anyhow::Result;

use crate::plot::{self, Axis, Panel};
use crate::sim::{Outcome, Scenario, simulate};
use ledger::Ledger;
use tables::LARGE;

#[derive(clap::Args)]
pub struct Args {
    /// Seeds for each figure, counting up from --seed. The 10,000-node runs take one
    #[arg(long, default_value_t = 5)]
    seeds: u64,
    /// The file of finished runs. Those that other code made are run again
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

/// One scenario's outcomes, a seed each.
struct Outcomes {
    finished: Vec<Outcome>,
    wanted: u64,
}

impl Outcomes {
    fn values(&self, figure: impl Fn(&Outcome) -> Option<f64>) -> Vec<f64> {
        self.finished.iter().filter_map(figure).collect()
    }

    fn mean(&self, figure: impl Fn(&Outcome) -> Option<f64>) -> Option<f64> {
        let values = self.values(figure);
        (!values.is_empty()).then(|| values.iter().sum::<f64>() / values.len() as f64)
    }

    fn cell(&self, figure: impl Fn(&Outcome) -> Option<f64>) -> String {
        let is_large = self.mean(&figure).is_some_and(|mean| mean >= 10.0);
        self.rounded(if is_large { 0 } else { 3 }, figure)
    }

    /// The mean, with the number of seeds behind it if some are missing.
    fn rounded(&self, digits: usize, figure: impl Fn(&Outcome) -> Option<f64>) -> String {
        let Some(mean) = self.mean(figure) else {
            return "–".into();
        };
        match self.finished.len() as u64 {
            seeds if seeds < self.wanted => format!("{mean:.digits$} ({seeds})"),
            _ => format!("{mean:.digits$}"),
        }
    }

    /// The first seed's share of liars, every few rounds.
    fn curve(&self) -> Vec<(f64, f64)> {
        let shares = self
            .finished
            .first()
            .map_or(&[][..], |outcome| &outcome.shares);
        (0..)
            .map(f64::from)
            .zip(shares.iter().map(|&share| f64::from(share)))
            .step_by(5)
            .collect()
    }
}

impl Runs<'_> {
    /// Runs the seeds that the ledger lacks, side by side.
    fn get(&self, flags: &str, wanted: u64) -> Result<Outcomes> {
        let seeds = self.first_seed..self.first_seed.saturating_add(wanted);
        let is_missing = |&seed: &u64| !self.args.cached && self.ledger.get(flags, seed).is_none();
        let missing: Vec<_> = seeds.clone().filter(is_missing).collect();
        let scenario = Scenario::from_flags(flags)?;
        for batch in missing.chunks(thread::available_parallelism()?.get()) {
            eprintln!("sim {flags}, seeds {batch:?}");
            let rounds = u64::from(scenario.rounds()) * batch.len() as u64;
            let progress = crate::progress::bar(rounds, "rounds");
            let run = |seed| {
                let mut outcome = simulate(&scenario, seed, &progress);
                if seed != self.first_seed || !has_curve(flags) {
                    outcome.shares.clear();
                    outcome.busiest_tenth.clear();
                }
                self.ledger.add(flags, seed, outcome)
            };
            thread::scope(|scope| {
                let runs = Vec::from_iter(batch.iter().map(|&seed| scope.spawn(move || run(seed))));
                runs.into_iter()
                    .try_for_each(|run| run.join().expect("a simulation does not panic"))
            })?;
            progress.finish_and_clear();
        }
        let outcomes = seeds.filter_map(|seed| self.ledger.get(flags, seed));
        Ok(Outcomes {
            finished: outcomes.collect(),
            wanted,
        })
    }

    fn of(&self, sampler: &str, share: f64, attack: &str) -> Result<Outcomes> {
        self.get(
            &format!("--sampler {sampler} --byzantine {share} --attack {attack}"),
            self.args.seeds,
        )
    }

    fn at_turnover(&self, sampler: &str, turnover: f64) -> Result<Outcomes> {
        let flag = if turnover == Scenario::default().turnover {
            String::new()
        } else {
            format!(" --turnover {turnover}")
        };
        self.of(sampler, 0.3, &format!("flood{flag}"))
    }
}

/// Whether a plot or a table needs this run's share in every round.
fn has_curve(flags: &str) -> bool {
    let is_plotted = |attack| flags.ends_with(&format!("--byzantine 0.3 --attack {attack}"));
    is_plotted("flood") || is_plotted("sleeper") || LARGE.iter().any(|large| large.1 == flags)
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
    tables::print(&runs)?;
    let panel = |attack: &str| {
        let axes = (
            Axis::linear("round"),
            Axis::percent("liars' share of the answers").range(0.0, 1.0),
        );
        let mut panel = Panel::new(
            format!("{attack}: 1,000 nodes, 30% of them liars"),
            axes.0,
            axes.1,
        );
        for sampler in ["default", "basalt", "brahms", "paper"] {
            panel = panel.line(sampler, runs.of(sampler, 0.3, attack)?.curve());
        }
        anyhow::Ok(panel.reference("fair", 0.3))
    };
    plot::save(
        &args.out.join("attacks.svg"),
        2,
        &[panel("flood")?, panel("sleeper")?],
    )
}
