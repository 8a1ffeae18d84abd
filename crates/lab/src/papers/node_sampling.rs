//! `node-sampling-figures`: the experiments of Anceaume, Busnel and Sericola, "Uniform node
//! sampling service robust against collusions of malicious nodes" (DSN 2013), with the default
//! sampler beside the paper's two.
//!
//! The paper does not say how its attacks are mixed with honest ids. Here an attack is half of the
//! stream and the other half is uniform, which gives the peaks that its text reports.

mod frequencies;
mod gains;

use std::num::NonZeroUsize;
use std::path::PathBuf;

use anyhow::Result;
use peerlot_sampler::Effort;
use rand::SeedableRng;
use rand::seq::SliceRandom;

use super::Random;
use super::sample::{Kind, Sizes};
use crate::plot::{self, Axis, Panel};
use crate::{ids, streams};

const SAMPLERS: [(Kind, &str); 3] = [
    (Kind::Default, "default"),
    (Kind::Paper, "paper"),
    (Kind::Omniscient, "omniscient"),
];
/// The paper's usual n and m.
const POPULATION: u64 = 1000;
const LENGTH: usize = 100_000;

#[derive(clap::Args)]
pub struct Args {
    /// The folder for the SVG files
    #[arg(long, default_value = "docs/plots")]
    out: PathBuf,
    /// Runs averaged in each point of Figures 8 to 12; the paper has 100
    #[arg(long, default_value = "20")]
    trials: NonZeroUsize,
    /// Id files for Figure 12, which is left out if there are none
    traces: Vec<PathBuf>,
}

pub fn run(args: &Args, seed: u64) -> Result<()> {
    let read = |path: &PathBuf| {
        let name = path.file_stem().unwrap_or_default().display().to_string();
        Ok((name, ids::read(path)?.stream))
    };
    let traces: Vec<_> = args.traces.iter().map(read).collect::<Result<_>>()?;
    let save = |figure: &str, panels: &[Panel]| {
        let path = args.out.join(format!("node-sampling-{figure}.svg"));
        plot::save(&path, 2, panels).map(|()| eprintln!("wrote {}", path.display()))
    };
    let (trials, rng) = (args.trials.get(), &mut Random::seed_from_u64(seed));
    save("3-4", &efforts()?)?;
    save("6", &frequencies::over_time(rng))?;
    save("7", &frequencies::by_id(rng))?;
    save("8-9", &gains::by_stream(trials, rng))?;
    save("10", &gains::by_memory(trials, rng))?;
    save("11", &[gains::by_liars(trials, rng)])?;
    if traces.is_empty() {
        eprintln!("Figure 12 is left out: name one or more id files to draw it");
        return Ok(());
    }
    save("12", &gains::on_traces(&traces, trials, rng))
}

/// Figures 3 and 4.
fn efforts() -> Result<[Panel; 2]> {
    let mut panels = [
        "Figure 3: targeted attack, depth 10",
        "Figure 4: flooding attack",
    ]
    .map(|title| {
        let ids = Axis::log("distinct ids needed").range(10.0, 12_000.0);
        Panel::new(title, Axis::linear("sketch width").range(0.0, 500.0), ids)
    });
    for risk in [0.5, 1e-1, 1e-2, 1e-4, 1e-6] {
        let (mut targeted, mut flooding) = (Vec::new(), Vec::new());
        for width in (10..=500).step_by(10) {
            let effort = Effort::against(width, 10, risk)?;
            targeted.push((width as f64, effort.targeted as f64));
            flooding.push((width as f64, effort.flooding as f64));
        }
        let ([left, right], label) = (panels, format!("risk {risk}"));
        panels = [left.line(&label, targeted), right.line(&label, flooding)];
    }
    Ok(panels)
}

fn sizes(memory: usize, width: usize, depth: usize) -> Sizes {
    Sizes {
        memory,
        width,
        depth,
    }
}

/// Shuffles as many uniform ids into `attack`.
fn among_honest(mut attack: Vec<u64>, population: u64, rng: &mut Random) -> Vec<u64> {
    attack.extend(streams::uniform(attack.len(), population, rng));
    attack.shuffle(rng);
    attack
}

/// The paper's peak attack by a Zipf law: one id is nearly half of the stream.
fn zipf_peak(length: usize, population: u64, rng: &mut Random) -> Vec<u64> {
    let attack = streams::zipf(length / 2, population, 4.0, rng);
    among_honest(attack, population, rng)
}

/// The paper's targeted and flooding attack: some 50 ids in the middle stand out.
fn poisson_flood(length: usize, rng: &mut Random) -> Vec<u64> {
    let attack = streams::poisson(length / 2, POPULATION, POPULATION as f64 / 2.0, rng);
    among_honest(attack, POPULATION, rng)
}
