//! `pivotal-figures`: Table 1 and Figures 1 to 3 of Busnel and Tillé, "Attack-tolerant unequal
//! probability sampling methods over sliding window for distributed streams" (ICCDA 2020).

use std::path::PathBuf;

use anyhow::{Context, Result};
use peerlot_sampler::pivotal::{Method, Sampler, Step, Unit, hajek_mean, inclusion_probabilities};
use rand::{RngExt, SeedableRng};
use rand_distr::{Gamma, StandardNormal};

use super::Random;
use crate::plot::{self, Axis, Panel};

/// In the order of the paper's columns.
const STEPS: [(Step, &str); 3] = [
    (Step::RandomDirection, "random direction"),
    (Step::Brewer, "Brewer"),
    (Step::ComplementaryBrewer, "complementary Brewer"),
];

#[derive(clap::Args)]
pub struct Args {
    /// The folder for the SVG files
    #[arg(long, default_value = "docs/plots")]
    out: PathBuf,
    /// Samples behind each variance, and a fifth of those behind each curve; the paper has 200000
    #[arg(long, default_value_t = 25_000, value_parser = clap::value_parser!(u32).range(2..))]
    trials: u32,
}

pub fn run(args: &Args, seed: u64) -> Result<()> {
    let (trials, rng) = (args.trials as usize, &mut Random::seed_from_u64(seed));
    let save = |figure: &str, panels: &[Panel]| {
        let path = args.out.join(format!("pivotal-{figure}.svg"));
        plot::save(&path, 2, panels).map(|()| eprintln!("wrote {}", path.display()))
    };
    save("1", &[variances(trials, rng)?])?;
    let two = "Figure 2: generalised Fuller, complementary Brewer";
    let two = joint_probabilities(two, 5 * trials, rng, |r| Method::GeneralisedFuller {
        step: Step::ComplementaryBrewer,
        r,
    })?;
    let three = "Figure 3: multivotal, random direction";
    let three = joint_probabilities(three, 5 * trials, rng, |r| Method::Multivotal {
        step: Step::RandomDirection,
        r,
    })?;
    save("2-3", &[two, three])
}

fn draw(method: Method, probabilities: &[f64], rng: &mut Random) -> Result<Vec<Unit<usize>>> {
    let mut sampler = Sampler::new(method)?;
    for (index, &probability) in probabilities.iter().enumerate() {
        sampler.push(index, probability, rng)?;
    }
    Ok(sampler.finish(rng))
}

/// The population of the paper's section 7: 200 units of unequal size, whose neighbours are alike.
struct Population {
    values: Vec<f64>,
    probabilities: Vec<f64>,
}

impl Population {
    fn new(rng: &mut Random) -> Result<Self> {
        let sizes: Vec<f64> = rng.sample_iter(Gamma::new(5.0, 4.0)?).take(200).collect();
        let mut drift = 0.0;
        let value = |size: &f64| {
            drift = 0.9 * drift + rng.sample::<f64, _>(StandardNormal);
            size * (4.0 + drift)
        };
        Ok(Self {
            values: sizes.iter().map(value).collect(),
            probabilities: inclusion_probabilities(&sizes, 50)?,
        })
    }

    /// The variance of the Hájek estimate of the mean.
    fn variance(&self, method: Method, trials: usize, rng: &mut Random) -> Result<f64> {
        let (mut sum, mut squares) = (0.0, 0.0);
        for _ in 0..trials {
            let sample = draw(method, &self.probabilities, rng)?;
            let mean = hajek_mean(&sample, |&index| self.values[index]).context("empty sample")?;
            sum += mean.value;
            squares += mean.value * mean.value;
        }
        Ok((squares - sum * sum / trials as f64) / (trials - 1) as f64)
    }
}

/// Prints Table 1, and returns it as Figure 1.
fn variances(trials: usize, rng: &mut Random) -> Result<Panel> {
    let population = Population::new(rng)?;
    // Every ratio shares this figure's error, so it gets more trials.
    let baseline = population.variance(Method::RandomPivotal, 5 * trials, rng)?;
    println!("Table 1: variance of the Hájek estimator, in % of random pivotal's {baseline:.2}");
    println!(
        "  {}",
        STEPS.map(|(_, name)| format!("{name:>22}")).concat()
    );
    println!(
        " r{}",
        format!("{:>12}{:>10}", "multivotal", "Fuller").repeat(3)
    );
    let mut curves: [[Vec<_>; 2]; 3] = Default::default();
    for r in 2..=12 {
        let mut row = format!("{r:>2}");
        for ((step, _), [multivotal, fuller]) in STEPS.into_iter().zip(&mut curves) {
            for (method, curve, width) in [
                (Method::Multivotal { step, r }, multivotal, 12),
                (Method::GeneralisedFuller { step, r }, fuller, 10),
            ] {
                let ratio = population.variance(method, trials, rng)? / baseline;
                row += &format!("{:>width$.1}", 100.0 * ratio);
                curve.push((r as f64, ratio));
            }
        }
        println!("{row}");
    }
    let title = "Figure 1: multivotal (solid) and generalised Fuller (dashed)";
    let mut panel = Panel::new(title, Axis::linear("r"), Axis::percent("variance"))
        .reference("random pivotal", 1.0);
    for ((_, name), [multivotal, fuller]) in STEPS.into_iter().zip(curves) {
        panel = panel.dotted(name, multivotal).dashed(name, fuller);
    }
    Ok(panel)
}

/// How often two of 20 equal units are in a sample of 7 together, over what independence gives.
fn joint_probabilities(
    title: &str,
    trials: usize,
    rng: &mut Random,
    method: impl Fn(usize) -> Method,
) -> Result<Panel> {
    const UNITS: usize = 20;
    let probability = 7.0 / UNITS as f64;
    let relative = Axis::linear("relative joint probability").range(0.0, 1.2);
    let mut panel = Panel::new(title, Axis::linear("distance between the units"), relative);
    for r in [2, 3, 5, 8, 12] {
        let mut together = [0.0; UNITS];
        for _ in 0..trials {
            let sample = draw(method(r), &[probability; UNITS], rng)?;
            for (count, unit) in sample.iter().enumerate() {
                for other in &sample[..count] {
                    together[unit.item.abs_diff(other.item)] += 1.0;
                }
            }
        }
        let point = |distance: usize| {
            let independent = ((UNITS - distance) * trials) as f64 * probability * probability;
            (distance as f64, together[distance] / independent)
        };
        panel = panel.line(&format!("r = {r}"), (1..UNITS).map(point));
    }
    Ok(panel)
}
