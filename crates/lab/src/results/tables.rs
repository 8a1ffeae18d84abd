//! The cases that are run, and the Markdown tables that show them.

use anyhow::Result;

use super::{Outcomes, Runs};
use crate::sim::Outcome;

type Figure = fn(&Outcome) -> Option<f64>;

const SAMPLERS: [&str; 3] = ["default", "basalt", "brahms"];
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
    WITH_CHURN[0],
    WITH_CHURN[1],
];
const WITH_CHURN: [(&str, &str); 2] = [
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
pub const LARGE: [(&str, &str); 2] = [
    (
        "memory 1,024, f = 0.2",
        "--nodes 10000 --byzantine 0.2 --memory 1024 --rounds 3000",
    ),
    (
        "memory 160, batch 160, f = 0.3",
        "--nodes 10000 --byzantine 0.3 --memory 160 --batch 160 --rounds 1000",
    ),
];

pub(super) fn print(runs: &Runs) -> Result<()> {
    default_tables(runs)?;
    rival_table(runs)?;
    rival_measures_table(runs)?;
    forming_table(runs)?;
    turnover_table(runs)?;
    undefended_table(runs)?;
    large_table(runs)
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

fn default_tables(runs: &Runs) -> Result<()> {
    let line = |name: &str, attack, figure: Figure| {
        row(
            name,
            SHARES.map(|share| Ok(runs.of("default", share, attack)?.cell(figure))),
        )
    };
    heading("`steady`", SHARES.map(|share| format!("f = {share}")));
    for (name, attack) in ATTACKS {
        line(name, attack, |outcome| Some(outcome.steady))?;
    }
    row(
        "*the worst single run*",
        SHARES.map(|share| worst_steady(runs, share)),
    )?;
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
    for (name, attack) in WITH_CHURN {
        line(&format!("dead draws under {name}"), attack, |outcome| {
            outcome.dead
        })?;
    }
    for (name, attack) in WITH_CHURN {
        let rounds = |share| {
            let outcomes = runs.of("default", share, attack)?;
            Ok(outcomes.rounded(1, |outcome| outcome.newcomer_rounds))
        };
        let name = format!("rounds until a newcomer has half its share, {name}");
        row(&name, SHARES.map(rounds))?;
    }
    Ok(())
}

fn worst_steady(runs: &Runs, share: f64) -> Result<String> {
    let mut steady = Vec::new();
    for (_, attack) in ATTACKS {
        let outcomes = runs.of("default", share, attack)?;
        steady.extend(outcomes.values(|outcome| Some(outcome.steady)));
    }
    let worst = steady.into_iter().reduce(f64::max);
    Ok(worst.map_or("–".into(), |worst| format!("{worst:.3}")))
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
    heading("`steady` / `peak`", SAMPLERS.map(String::from));
    let floods = SHARES.map(|share| (ATTACKS[0], share));
    for ((name, attack), share) in floods
        .into_iter()
        .chain(ATTACKS[1..].iter().map(|&attack| (attack, 0.4)))
    {
        row(
            &format!("{name}, f = {share}"),
            SAMPLERS.map(|sampler| Ok(steady_and_peak(&runs.of(sampler, share, attack)?))),
        )?;
    }
    Ok(())
}

fn rival_measures_table(runs: &Runs) -> Result<()> {
    let measures: [(&str, &str, Figure); 5] = [
        ("liars at an eclipse victim", "eclipse", |outcome| {
            outcome.victim
        }),
        ("liars at an eclipsed newcomer", "eclipse-join", |outcome| {
            outcome.victim
        }),
        ("smeared node, over its fair share", "smear", |outcome| {
            outcome.smeared
        }),
        ("`turnover` under flood", "flood", |outcome| {
            Some(outcome.turnover)
        }),
        ("bytes a round under flood", "flood", |outcome| {
            Some(outcome.bytes_per_round)
        }),
    ];
    heading("Other measures, f = 0.4", SAMPLERS.map(String::from));
    for (name, attack, figure) in measures {
        row(
            name,
            SAMPLERS.map(|sampler| Ok(runs.of(sampler, 0.4, attack)?.cell(figure))),
        )?;
    }
    Ok(())
}

fn forming_table(runs: &Runs) -> Result<()> {
    let measures: [(&str, Figure); 3] = [
        ("`peak`", |outcome| Some(outcome.peak)),
        ("`steady`", |outcome| Some(outcome.steady)),
        ("last round", |outcome| Some(outcome.last)),
    ];
    heading("Forming under flood, f = 0.3", SAMPLERS.map(String::from));
    for (name, figure) in measures {
        let cell = |sampler| Ok(runs.of(sampler, 0.3, "flood --from-seeds")?.cell(figure));
        row(name, SAMPLERS.map(cell))?;
    }
    Ok(())
}

fn turnover_table(runs: &Runs) -> Result<()> {
    heading(
        "`steady` / `peak` at a turnover of",
        TURNOVERS.map(|turnover| turnover.to_string()),
    );
    for sampler in SAMPLERS {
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
