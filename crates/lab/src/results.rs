//! `peerlot-lab results`: the tables and plots of docs/results.md.
//!
//! Finished runs are kept in a [`ledger`], so the work can be interrupted and resumed.

mod ledger;

use std::path::PathBuf;
use std::thread;

use anyhow::Result;
use clap::Parser;

use crate::plot::{self, Axis, Panel};
use crate::sim::{Outcome, Scenario, simulate};
use ledger::Ledger;

const SHARES: [f64; 4] = [0.1, 0.2, 0.3, 0.4];
/// Each row's name, and its flags.
const ATTACKS: [(&str, &str); 12] = [
    ("flood", "flood"),
    ("flood, half slanted", "flood-half"),
    ("flood, a quarter slanted", "flood-quarter"),
    ("peak", "peak"),
    ("sleeper", "sleeper"),
    ("pulse", "pulse"),
    ("eclipse", "eclipse"),
    ("eclipse of a newcomer", "eclipse-join"),
    ("smear", "smear"),
    ("oracle", "oracle"),
    ("flood with churn", "flood --churn 0.01"),
    ("oracle with churn", "oracle --churn 0.01"),
];
const TURNOVERS: [f64; 4] = [0.1, 0.3, 0.6, 1.2];
/// Each row's name, sampler and flags.
const UNDEFENDED: [(&str, &str, &str); 5] = [
    ("`none`", "none", "flood"),
    ("`paper`, 10 × 5", "paper", "flood --width 10 --depth 5"),
    ("`paper`, 100 × 5", "paper", "flood"),
    ("`paper`, 250 × 10", "paper", "flood --width 250 --depth 10"),
    (
        "`paper`, 1,000 × 4",
        "paper",
        "flood --width 1000 --depth 4",
    ),
];
const LARGE: [(&str, &str); 2] = [
    (
        "memory 1,024, f = 0.2",
        "--nodes 10000 --byzantine 0.2 --memory 1024 --rounds 3000",
    ),
    (
        "memory 160, batch 160, f = 0.3",
        "--nodes 10000 --byzantine 0.3 --memory 160 --batch 160 --rounds 1000",
    ),
];

#[derive(clap::Args)]
pub struct Args {
    /// Seeds for each figure, counting up from --seed. The 10,000-node runs take one
    #[arg(long, default_value_t = 5)]
    seeds: u64,
    /// The file of finished runs. Delete it when the sampler or the protocol changes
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
struct Outcomes(Vec<Outcome>);

impl Outcomes {
    fn values(&self, figure: impl Fn(&Outcome) -> Option<f64>) -> Vec<f64> {
        self.0.iter().filter_map(figure).collect()
    }

    fn mean(&self, figure: impl Fn(&Outcome) -> Option<f64>) -> Option<f64> {
        let values = self.values(figure);
        (!values.is_empty()).then(|| values.iter().sum::<f64>() / values.len() as f64)
    }

    /// The mean, with the number of seeds behind it.
    fn cell(&self, figure: impl Fn(&Outcome) -> Option<f64>) -> String {
        let digits = |mean: f64| if mean < 10.0 { 3 } else { 0 };
        self.mean(figure).map_or("–".into(), |mean| {
            format!("{mean:.*} ({})", digits(mean), self.0.len())
        })
    }

    /// The first seed's share of liars, every few rounds.
    fn curve(&self) -> Vec<(f64, f64)> {
        let shares = self.0.first().map_or(&[][..], |outcome| &outcome.shares);
        (0..)
            .map(f64::from)
            .zip(shares.iter().map(|&share| f64::from(share)))
            .step_by(5)
            .collect()
    }
}

impl Runs<'_> {
    /// Runs the seeds that the ledger lacks, side by side.
    fn get(&self, flags: &str, seeds: u64) -> Result<Outcomes> {
        let seeds = self.first_seed..self.first_seed.saturating_add(seeds);
        let is_missing = |&seed: &u64| !self.args.cached && self.ledger.get(flags, seed).is_none();
        let missing: Vec<_> = seeds.clone().filter(is_missing).collect();
        let scenario = Scenario::parse_from(["sim"].into_iter().chain(flags.split(' ')));
        for batch in missing.chunks(thread::available_parallelism()?.get()) {
            eprintln!("sim {flags}, seeds {batch:?}");
            let rounds = u64::from(scenario.rounds()) * batch.len() as u64;
            let progress = crate::progress::bar(rounds, "rounds");
            let run = |seed| {
                let mut outcome = simulate(&scenario, seed, &progress);
                if seed != self.first_seed || !has_curve(flags) {
                    outcome.shares.clear();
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
        Ok(Outcomes(outcomes.collect()))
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

fn heading(title: &str, columns: impl IntoIterator<Item = String>) {
    let columns: Vec<_> = columns.into_iter().collect();
    println!(
        "\n| {title} | {} |\n|---|{}",
        columns.join(" | "),
        "--:|".repeat(columns.len())
    );
}

fn row(name: &str, cells: impl IntoIterator<Item = Result<String>>) -> Result<()> {
    println!(
        "| {name} | {} |",
        cells.into_iter().collect::<Result<Vec<_>>>()?.join(" | ")
    );
    Ok(())
}

pub fn run(args: &Args, first_seed: u64) -> Result<()> {
    let ledger = Ledger::open(&args.runs)?;
    let runs = Runs {
        args,
        first_seed,
        ledger,
    };
    default_tables(&runs)?;
    rival_table(&runs)?;
    turnover_table(&runs)?;
    undefended_table(&runs)?;
    large_table(&runs)?;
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

fn default_tables(runs: &Runs) -> Result<()> {
    type Figure = fn(&Outcome) -> Option<f64>;
    let line = |name, attack, figure: Figure| {
        row(
            name,
            SHARES.map(|share| Ok(runs.of("default", share, attack)?.cell(figure))),
        )
    };
    heading("`steady`", SHARES.map(|share| format!("f = {share}")));
    for (name, attack) in ATTACKS {
        line(name, attack, |outcome| Some(outcome.steady))?;
    }
    heading("Other measures", SHARES.map(|share| format!("f = {share}")));
    line("`peak` under flood", "flood", |outcome| Some(outcome.peak))?;
    line("`peak` under sleeper", "sleeper", |outcome| {
        Some(outcome.peak)
    })?;
    line("`turnover` under flood", "flood", |outcome| {
        Some(outcome.turnover)
    })?;
    line(
        "liars' share of the gossip under flood",
        "flood",
        |outcome| Some(outcome.input),
    )?;
    line("liars at an eclipse victim", "eclipse", |outcome| {
        outcome.victim
    })?;
    line("liars at an eclipsed newcomer", "eclipse-join", |outcome| {
        outcome.victim
    })?;
    line("smeared node, over its fair share", "smear", |outcome| {
        outcome.smeared
    })?;
    line("dead draws with churn", "flood --churn 0.01", |outcome| {
        outcome.dead
    })?;
    line(
        "rounds until a newcomer has half its share",
        "flood --churn 0.01",
        |outcome| outcome.newcomer_rounds,
    )
}

fn steady_and_peak(outcomes: &Outcomes) -> String {
    let steady = outcomes.mean(|outcome| Some(outcome.steady));
    steady.map_or("–".into(), |steady| {
        format!(
            "{steady:.3} / {}",
            outcomes.cell(|outcome| Some(outcome.peak))
        )
    })
}

fn rival_table(runs: &Runs) -> Result<()> {
    let samplers = ["default", "basalt", "brahms"];
    heading("`steady` / `peak`", samplers.map(String::from));
    let floods = SHARES.map(|share| (ATTACKS[0], share));
    for ((name, attack), share) in floods
        .into_iter()
        .chain(ATTACKS[1..].iter().map(|&attack| (attack, 0.4)))
    {
        row(
            &format!("{name}, f = {share}"),
            samplers.map(|sampler| Ok(steady_and_peak(&runs.of(sampler, share, attack)?))),
        )?;
    }
    Ok(())
}

fn turnover_table(runs: &Runs) -> Result<()> {
    heading(
        "`steady` / `peak` at a turnover of",
        TURNOVERS.map(|turnover| turnover.to_string()),
    );
    for sampler in ["default", "basalt", "brahms"] {
        row(
            sampler,
            TURNOVERS.map(|turnover| Ok(steady_and_peak(&runs.at_turnover(sampler, turnover)?))),
        )?;
    }
    Ok(())
}

fn undefended_table(runs: &Runs) -> Result<()> {
    heading(
        "Flood, f = 0.3",
        ["`steady` / `peak`", "`turnover`"].map(String::from),
    );
    for (name, sampler, attack) in UNDEFENDED {
        let outcomes = runs.of(sampler, 0.3, attack)?;
        let turnover = outcomes.cell(|outcome| Some(outcome.turnover));
        row(name, [steady_and_peak(&outcomes), turnover].map(Ok))?;
    }
    Ok(())
}

fn large_table(runs: &Runs) -> Result<()> {
    heading(
        "10,000 nodes under flood",
        ["round 200", "last round", "`peak`", "`turnover`"].map(String::from),
    );
    for (name, flags) in LARGE {
        let outcomes = runs.get(flags, 1)?;
        let cells = [
            outcomes.cell(|outcome| outcome.shares.get(199).copied().map(f64::from)),
            outcomes.cell(|outcome| Some(outcome.last)),
            outcomes.cell(|outcome| Some(outcome.peak)),
            outcomes.cell(|outcome| Some(outcome.turnover)),
        ];
        row(name, cells.map(Ok))?;
    }
    Ok(())
}
