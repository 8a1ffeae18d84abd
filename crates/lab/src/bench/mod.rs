//! Benchmarks of real daemons. Each figure is measured beside its yardstick, in the same run.

mod api;
mod serf;

use anyhow::Result;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Run peerlot and Serf side by side, and print the ratios
    Serf(serf::Args),
    /// Time GetPeers with 1,024 peers held, beside an empty call
    Api(api::Args),
    /// One side of `bench serf`, which starts it inside fresh namespaces
    #[command(hide = true)]
    Side(serf::side::Args),
}

pub fn run(command: &Command, seed: u64) -> Result<()> {
    match command {
        Command::Serf(args) => serf::run(args, seed),
        Command::Api(args) => api::run(args, seed),
        Command::Side(args) => serf::side::run(args, seed),
    }
}

/// The value with `share` of the others below it, interpolated. There must be at least one.
fn quantile(values: &[f64], share: f64) -> f64 {
    let mut sorted = values.to_vec();
    sorted.sort_unstable_by(f64::total_cmp);
    let position = share * (sorted.len() - 1) as f64;
    let [below, above] = [position.floor(), position.ceil()].map(|index| sorted[index as usize]);
    below + (above - below) * position.fract()
}

fn median(values: &[f64]) -> f64 {
    quantile(values, 0.5)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_median_of_an_even_count_lies_between_the_middle_two() {
        assert_eq!(median(&[9.0, 1.0, 2.0]), 2.0);
        assert_eq!(median(&[9.0, 1.0, 2.0, 4.0]), 3.0);
        assert_eq!(quantile(&[9.0, 1.0, 2.0], 1.0), 9.0);
    }
}
