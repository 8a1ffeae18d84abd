//! `divergence`: AnKLe's estimate for an id file, beside the exact value.

use std::path::PathBuf;

use anyhow::Result;
use peerlot_sketch::Ankle;
use rand::SeedableRng;
use rand::rngs::StdRng;
use serde_json::json;

use crate::{ids, streams};

#[derive(clap::Args)]
pub struct Args {
    /// One id a line, or - for standard input
    file: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: &Args, seed: u64) -> Result<()> {
    let stream = ids::read(&args.file)?.stream;
    let mut ankle = Ankle::new(&mut StdRng::seed_from_u64(seed));
    stream.iter().for_each(|&id| ankle.insert(id));
    let (estimate, exact) = (ankle.divergence_bits(), streams::divergence_bits(&stream));
    let (state, distinct) = (ankle.state_bytes(), streams::distinct(&stream));
    if args.json {
        let report = json!({
            "estimate_bits": estimate,
            "exact_bits": exact,
            "state_bytes": state,
            "ids": stream.len(),
            "distinct": distinct,
        });
        println!("{report}");
    } else {
        println!("stream    {} ids, {distinct} distinct", stream.len());
        println!("estimate  {estimate:.4} bits, from {state} bytes of state");
        println!("exact     {exact:.4} bits");
    }
    Ok(())
}
