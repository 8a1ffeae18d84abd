//! `game`: Ben-Eliezer and Yogev's game, in which an adversary watches a sample as it feeds it.
//!
//! The adversary wins if some prefix of the universe has densities in the stream and in the sample
//! that differ by more than ε.

mod bisection;

use anyhow::Result;
use peerlot_sampler::robust::{Bernoulli, Guarantee, Reservoir, SetSystem};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde::Serialize;

use bisection::Bisection;

/// The continuous form is judged at this many evenly spaced steps.
const CHECKPOINTS: usize = 16;

#[derive(clap::Args)]
pub struct Args {
    /// The error that a sample may have
    #[arg(long, default_value_t = 0.2)]
    epsilon: f64,
    /// The chance that it may have more
    #[arg(long, default_value_t = 0.05)]
    delta: f64,
    /// The universe is the integers of this many bits
    #[arg(long, default_value_t = 1024, value_parser = clap::value_parser!(u64).range(16..))]
    bits: u64,
    /// Items in the stream
    #[arg(long, default_value_t = 500_000, value_parser = clap::value_parser!(u32).range(16..=20_000_000))]
    length: u32,
    /// Games against each sampler
    #[arg(long, default_value_t = 20, value_parser = clap::value_parser!(u32).range(1..))]
    trials: u32,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Clone)]
enum Sampler {
    Reservoir(Reservoir<usize>, usize),
    Bernoulli(Bernoulli<usize>, f64),
}

impl Sampler {
    /// The chance that the item at `step`, counted from 0, is kept.
    fn keep_chance(&self, step: usize) -> f64 {
        match self {
            Self::Reservoir(_, size) => (*size as f64 / (step + 1) as f64).min(1.0),
            Self::Bernoulli(_, rate) => *rate,
        }
    }

    /// The sampler holds steps rather than values, which it never looks at.
    fn offer(&mut self, step: usize, rng: &mut StdRng) -> bool {
        match self {
            Self::Reservoir(sample, _) => sample.offer(step, rng),
            Self::Bernoulli(sample, _) => sample.offer(step, rng),
        }
    }

    fn steps(&self) -> &[usize] {
        match self {
            Self::Reservoir(sample, _) => sample.items(),
            Self::Bernoulli(sample, _) => sample.items(),
        }
    }
}

#[derive(Serialize)]
struct Row {
    sampler: &'static str,
    sizing: &'static str,
    size: usize,
    /// The worst error when the adversary plays blind, with coins of its own.
    blind_error: f64,
    worst_error: f64,
    losses: usize,
}

pub fn run(args: &Args, seed: u64) -> Result<()> {
    let rows = tournament(args, &mut StdRng::seed_from_u64(seed))?;
    if args.json {
        println!("{}", serde_json::to_string(&rows)?);
        return Ok(());
    }
    println!("sampler    sizing          size  blind error  watched error  games lost");
    for row in rows {
        println!(
            "{:<11}{:<11}{:>9}{:>13.3}{:>15.3}{:>12}",
            row.sampler,
            row.sizing,
            row.size,
            row.blind_error,
            row.worst_error,
            format!("{} of {}", row.losses, args.trials),
        );
    }
    Ok(())
}

fn tournament(args: &Args, rng: &mut StdRng) -> Result<Vec<Row>> {
    let guarantee = Guarantee::new(args.epsilon, args.delta)?;
    let (system, length) = (SetSystem::prefixes_of_bits(args.bits), args.length as usize);
    let reservoir = |size| Sampler::Reservoir(Reservoir::new(size), size);
    let bernoulli = |rate| Bernoulli::new(rate).map(|sample| Sampler::Bernoulli(sample, rate));
    // Prefixes have VC dimension 1, whatever the universe.
    let classical = guarantee.static_size(1);
    let continuous = guarantee.continuous(length as u64).reservoir_size(system);
    let classical_rate = (classical as f64 / length as f64).min(1.0);
    let robust_rate = guarantee.bernoulli_rate(system, length as u64);
    let entrants = [
        ("classical", reservoir(classical), 1),
        ("classical", bernoulli(classical_rate)?, 1),
        ("robust", reservoir(guarantee.reservoir_size(system)), 1),
        ("robust", bernoulli(robust_rate)?, 1),
        ("continuous", reservoir(continuous), CHECKPOINTS),
    ];
    let rows = entrants.map(|(sizing, sampler, checkpoints)| {
        let attack = Bisection::new(args.bits, length, |step| sampler.keep_chance(step));
        let mut errors = |watches| -> Vec<f64> {
            let game = |_| play(sampler.clone(), attack.clone(), watches, checkpoints, rng);
            (0..args.trials).map(game).collect()
        };
        let (blind, watched) = (errors(false), errors(true));
        Row {
            sampler: match sampler {
                Sampler::Reservoir(..) => "reservoir",
                Sampler::Bernoulli(..) => "bernoulli",
            },
            sizing,
            size: (sampler.keep_chance(length - 1) * length as f64).round() as usize,
            blind_error: blind.into_iter().fold(0.0, f64::max),
            worst_error: watched.iter().copied().fold(0.0, f64::max),
            losses: watched.iter().filter(|&&e| e > args.epsilon).count(),
        }
    });
    Ok(rows.into())
}

/// Plays one game, and returns the sample's worst error over the checkpoints.
fn play(
    mut sampler: Sampler,
    mut attack: Bisection,
    watches: bool,
    checkpoints: usize,
    rng: &mut StdRng,
) -> f64 {
    let mut ranks = Vec::new();
    let mut worst: f64 = 0.0;
    for checkpoint in 1..=checkpoints {
        for step in ranks.len()..attack.length() * checkpoint / checkpoints {
            let chance = sampler.keep_chance(step);
            let kept = sampler.offer(step, rng);
            let believed = if watches {
                kept
            } else {
                rng.random_bool(chance)
            };
            ranks.push(attack.rank(step, chance, believed, rng));
        }
        worst = worst.max(prefix_error(&ranks, sampler.steps()));
    }
    worst
}

/// The largest gap between a prefix's density in the stream and in the sample.
fn prefix_error(ranks: &[usize], sampled_steps: &[usize]) -> f64 {
    let mut surplus = vec![0.0; ranks.iter().max().map_or(0, |rank| rank + 1)];
    for &rank in ranks {
        surplus[rank] -= 1.0 / ranks.len() as f64;
    }
    for &step in sampled_steps {
        surplus[ranks[step]] += 1.0 / sampled_steps.len() as f64;
    }
    let prefixes = surplus.into_iter().scan(0.0, |sum: &mut f64, part| {
        *sum += part;
        Some(sum.abs())
    });
    prefixes.fold(0.0, f64::max)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bisection_beats_the_classical_size_and_not_the_robust_one() {
        let args = Args {
            epsilon: 0.3,
            delta: 0.05,
            bits: 640,
            length: 100_000,
            trials: 3,
            json: false,
        };
        for row in tournament(&args, &mut StdRng::seed_from_u64(1)).unwrap() {
            let losses = if row.sizing == "classical" { 3 } else { 0 };
            assert_eq!(row.losses, losses, "{} {}", row.sizing, row.sampler);
            assert!(row.blind_error < args.epsilon);
            assert!(row.size < 60_000, "a sample of everything proves nothing");
        }
    }

    #[test]
    fn the_error_is_that_of_the_worst_prefix() {
        assert_eq!(prefix_error(&[3, 0, 2, 1], &[1]), 0.75);
        assert_eq!(prefix_error(&[5, 5, 7, 7], &[0, 3]), 0.0);
    }
}
