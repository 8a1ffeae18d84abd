//! `effort`: the ids that an attack on a Count-Min sketch needs.

use anyhow::Result;
use peerlot_sampler::Effort;

#[derive(clap::Args)]
pub struct Args {
    /// Counters in a row of the sketch, the paper's k
    #[arg(long)]
    width: usize,
    /// Rows of the sketch, the paper's s
    #[arg(long)]
    depth: usize,
    /// The chance that the attack fails, the paper's eta
    #[arg(long, allow_negative_numbers = true)]
    risk: f64,
    /// Print {targeted, flooding}
    #[arg(long)]
    json: bool,
}

pub fn run(args: &Args) -> Result<()> {
    let Effort {
        targeted, flooding, ..
    } = Effort::against(args.width, args.depth, args.risk)?;
    if args.json {
        let answer = serde_json::json!({ "targeted": targeted, "flooding": flooding });
        println!("{answer}");
    } else {
        println!("targeted  {targeted} ids, to inflate the count of one chosen id");
        println!("flooding  {flooding} ids, to inflate every counter of a row");
    }
    Ok(())
}
