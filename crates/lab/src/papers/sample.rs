//! `sample`: a node sampler as a filter, one id out for each id in.

use std::io::{BufWriter, ErrorKind, Write};
use std::num::NonZeroUsize;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use peerlot_sampler::{Memory, NodeSampler, OmniscientSampler, SamplerConfig, Strategy};
use rand::SeedableRng;

use super::Random;
use crate::{ids, streams};

/// Half a gibibyte of counters; the paper's largest sketch has 2,500.
const MAX_COUNTERS: usize = 1 << 26;

#[derive(clap::Args)]
pub struct Args {
    /// The sampler to run
    #[arg(long, value_enum, default_value_t = Kind::Default)]
    sampler: Kind,
    /// The most ids held, the paper's c
    #[arg(long)]
    memory: NonZeroUsize,
    /// Counters in a row of the `paper` sampler's sketch, its k; the others ignore it
    #[arg(long, default_value = "10")]
    width: NonZeroUsize,
    /// Rows of the `paper` sampler's sketch, its s; the others ignore it
    #[arg(long, default_value = "5")]
    depth: NonZeroUsize,
    /// One id a line, or - for standard input
    file: PathBuf,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Kind {
    /// Algorithm 1, which is told every id's frequency
    Omniscient,
    /// Algorithm 3, as printed
    Paper,
    /// The daemon's sampler, with each id as one round
    Default,
}

/// The paper's c, k and s.
#[derive(Clone, Copy)]
pub struct Sizes {
    pub memory: usize,
    pub width: usize,
    pub depth: usize,
}

pub fn run(args: &Args, seed: u64) -> Result<()> {
    let sizes = Sizes {
        memory: args.memory.get(),
        width: args.width.get(),
        depth: args.depth.get(),
    };
    ensure!(
        sizes.width.saturating_mul(sizes.depth) <= MAX_COUNTERS,
        "--width times --depth must be at most {MAX_COUNTERS}"
    );
    let file = ids::read(&args.file)?;
    let rng = &mut Random::seed_from_u64(seed);
    let mut stdout = BufWriter::new(std::io::stdout().lock());
    let written = output(args.sampler, sizes, &file.stream, rng)
        .into_iter()
        .try_for_each(|id| writeln!(stdout, "{}", file.names[id as usize]))
        .and_then(|()| stdout.flush());
    match written {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        written => written.context("cannot write the output"),
    }
}

/// Feeds `input` to a new sampler, and draws from its memory after each id.
pub fn output(kind: Kind, sizes: Sizes, input: &[u64], rng: &mut Random) -> Vec<u64> {
    let draw = |memory: &Memory<u64, ()>, rng: &mut Random| {
        *memory.draw(rng).expect("the first id is admitted").0
    };
    let mut config = SamplerConfig::default();
    (config.memory, config.width, config.depth) = (sizes.memory, sizes.width, sizes.depth);
    config.batch = 1;
    config.strategy = match kind {
        Kind::Paper => Strategy::Paper,
        Kind::Default => Strategy::Default,
        Kind::Omniscient => {
            let counts = (0..).zip(streams::counts(input));
            let mut sampler = OmniscientSampler::new(sizes.memory, counts, rng);
            let step = |&id| {
                sampler.hear(id, rng);
                draw(sampler.memory(), rng)
            };
            return input.iter().map(step).collect();
        }
    };
    let mut sampler = NodeSampler::new(config, rng);
    let step = |&id| {
        sampler.tick();
        sampler.hear(id, || (), rng);
        draw(sampler.memory(), rng)
    };
    input.iter().map(step).collect()
}
