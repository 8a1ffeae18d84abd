//! `estimators`: AnKLe as mended and as printed, AMS and CCM, each in 64 KiB, against the truth.

mod baselines;

use std::collections::BTreeMap;
use std::path::PathBuf;

use anyhow::Result;
use peerlot_sketch::{Ankle, PrintedAnkle};
use rand::SeedableRng;
use rand::rngs::StdRng;
use serde::Serialize;

use crate::{ids, streams};

/// The length of the paper's streams.
const LENGTH: usize = 200_000;

type Estimator = fn(&[u64], &mut StdRng) -> f64;
const ESTIMATORS: [(&str, Estimator); 4] = [
    ("mended", mended),
    ("printed", printed),
    ("ams", baselines::ams),
    ("ccm", baselines::ccm),
];

#[derive(clap::Args)]
pub struct Args {
    /// Id files to measure after the synthetic streams
    files: Vec<PathBuf>,
    /// Ids that the synthetic streams draw from
    #[arg(long, default_value_t = 10_000, value_parser = clap::value_parser!(u64).range(2..=10_000_000))]
    population: u64,
    /// Runs of each estimator on each stream
    #[arg(long, default_value_t = 20, value_parser = clap::value_parser!(u32).range(1..))]
    trials: u32,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Row {
    stream: String,
    exact_bits: f64,
    estimators: BTreeMap<&'static str, Score>,
}

#[derive(Serialize)]
struct Score {
    worst_error_bits: f64,
    /// Runs that were off by more than 0.1 bit and more than 5%.
    misses: usize,
}

pub fn run(args: &Args, seed: u64) -> Result<()> {
    let rng = &mut StdRng::seed_from_u64(seed);
    let mut inputs = synthetic(args.population, rng);
    for file in &args.files {
        let name = file.file_name().unwrap_or(file.as_os_str());
        inputs.push((name.display().to_string(), ids::read(file)?.stream));
    }
    let rows = inputs
        .into_iter()
        .map(|(name, stream)| compare(name, &stream, args.trials, rng));
    if args.json {
        println!("{}", serde_json::to_string(&rows.collect::<Vec<_>>())?);
        return Ok(());
    }
    println!(
        "Worst error in bits over {} runs (and runs off by over 0.1 bit and 5%)",
        args.trials
    );
    let names = ESTIMATORS.map(|(name, _)| format!("{name:>14}"));
    println!("{:<26}{:>7}{}", "stream", "exact", names.concat());
    for row in rows {
        let cells = ESTIMATORS.map(|(name, _)| {
            let score = &row.estimators[name];
            format!(
                "{:>14}",
                format!("{:.3} ({})", score.worst_error_bits, score.misses)
            )
        });
        println!(
            "{:<26}{:>7.3}{}",
            row.stream,
            row.exact_bits,
            cells.concat()
        );
    }
    Ok(())
}

fn synthetic(population: u64, rng: &mut StdRng) -> Vec<(String, Vec<u64>)> {
    let middle = population as f64 / 2.0;
    let streams = [
        ("uniform", streams::uniform(LENGTH, population, rng)),
        ("zipf 1", streams::zipf(LENGTH, population, 1.0, rng)),
        ("zipf 4", streams::zipf(LENGTH, population, 4.0, rng)),
        ("poisson", streams::poisson(LENGTH, population, middle, rng)),
        (
            "pascal",
            streams::pascal(LENGTH, population, 3, middle / 2.0, rng),
        ),
    ];
    streams.map(|(name, ids)| (name.to_owned(), ids)).into()
}

fn compare(name: String, stream: &[u64], trials: u32, rng: &mut StdRng) -> Row {
    let exact_bits = streams::divergence_bits(stream);
    let tolerance = (0.05 * exact_bits).max(0.1);
    let scores = ESTIMATORS.map(|(name, estimate)| {
        let errors: Vec<f64> = (0..trials)
            .map(|_| (estimate(stream, rng) - exact_bits).abs())
            .collect();
        let score = Score {
            worst_error_bits: errors.iter().copied().fold(0.0, f64::max),
            misses: errors.iter().filter(|&&error| error > tolerance).count(),
        };
        (name, score)
    });
    Row {
        stream: name,
        exact_bits,
        estimators: scores.into(),
    }
}

fn mended(stream: &[u64], rng: &mut StdRng) -> f64 {
    let mut ankle = Ankle::new(rng);
    stream.iter().for_each(|&id| ankle.insert(id));
    ankle.divergence_bits()
}

fn printed(stream: &[u64], rng: &mut StdRng) -> f64 {
    let mut ankle = PrintedAnkle::new(stream.len() as u64, rng);
    stream.iter().for_each(|&id| ankle.insert(id));
    ankle.divergence_bits()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_baselines_are_sound_with_or_without_a_majority_id() {
        let rng = &mut StdRng::seed_from_u64(1);
        for stream in [
            streams::zipf(60_000, 5000, 1.0, rng),
            streams::peak(5000, 40_000, 4, rng),
        ] {
            let row = compare(String::new(), &stream, 1, rng);
            for name in ["mended", "ams", "ccm"] {
                // Over three standard deviations of the noisiest, CCM on Zipf.
                let error = row.estimators[name].worst_error_bits;
                assert!(error < 0.3, "{name}: {error}");
            }
        }
    }
}
