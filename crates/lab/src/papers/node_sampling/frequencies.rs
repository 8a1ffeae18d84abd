//! Figures 6 and 7: how often each id comes out, in a single run.

use super::{LENGTH, POPULATION, SAMPLERS, poisson_flood, sizes};
use crate::papers::Random;
use crate::papers::sample::{Sizes, output};
use crate::plot::{Axis, Cell, Panel};
use crate::streams;

/// Each sampler's output, then the input.
fn streams_of(input: Vec<u64>, sizes: Sizes, rng: &mut Random) -> Vec<(&'static str, Vec<u64>)> {
    let outputs = SAMPLERS.map(|(kind, name)| (name, output(kind, sizes, &input, rng)));
    outputs.into_iter().chain([("input", input)]).collect()
}

fn counts_of_all_ids(stream: &[u64]) -> Vec<u64> {
    let mut counts = streams::counts(stream);
    counts.resize(POPULATION as usize, 0);
    counts
}

/// Figure 6.
pub fn over_time(rng: &mut Random) -> Vec<Panel> {
    let streams = streams_of(poisson_flood(40_000, rng), sizes(15, 15, 14), rng);
    let panel = |(name, stream): &(&str, Vec<u64>)| {
        let time = Axis::linear("ids so far").range(0.0, stream.len() as f64);
        let ids = Axis::linear("id").range(0.0, POPULATION as f64);
        let title = format!("Figure 6: {name} (dark 0, light {LIGHTEST_COUNT} times)");
        Panel::new(title, time, ids).heat(heat_map(stream))
    };
    streams.iter().rev().map(panel).collect()
}

const LIGHTEST_COUNT: f64 = 400.0;

/// Running counts, averaged over bands of ids. Few shades, merged along time, keep the file small.
fn heat_map(stream: &[u64]) -> Vec<Cell> {
    const BAND: usize = 25;
    const STEP: usize = 1000;
    const SHADES: f64 = 12.0;
    let mut bands: Vec<Vec<Cell>> = (0..POPULATION as usize / BAND).map(|_| vec![]).collect();
    for end in (STEP..=stream.len()).step_by(STEP) {
        let counts = counts_of_all_ids(&stream[..end]);
        for (band, (cells, counts)) in bands.iter_mut().zip(counts.chunks(BAND)).enumerate() {
            let mean = counts.iter().sum::<u64>() as f64 / BAND as f64;
            let shade = ((mean / LIGHTEST_COUNT).sqrt() * SHADES).round() / SHADES;
            match cells.last_mut() {
                Some(cell) if cell.shade == shade => cell.corners[1].0 = end as f64,
                _ => {
                    let corners = [(end - STEP, band), (end, band + 1)]
                        .map(|(time, band)| (time as f64, (band * BAND) as f64));
                    cells.push(Cell { corners, shade });
                }
            }
        }
    }
    bands.into_iter().flatten().collect()
}

/// Figure 7, with ids sorted by their count so that the curves do not hide each other.
pub fn by_id(rng: &mut Random) -> [Panel; 2] {
    let peak = streams::peak(POPULATION, 50_000, 50, rng);
    let flood = poisson_flood(LENGTH, rng);
    [
        ("Figure 7a: peak attack", peak),
        ("Figure 7b: targeted and flooding attack", flood),
    ]
    .map(|(title, input)| {
        println!(
            "\n{title}\n{:>12} {:>14} {:>8}",
            "", "most frequent", "bits"
        );
        let mut panel = Panel::new(title, Axis::log("id, by rank"), Axis::log("occurrences"));
        for (name, stream) in streams_of(input, sizes(10, 10, 5), rng) {
            let mut counts = counts_of_all_ids(&stream);
            counts.sort_unstable_by(|a, b| b.cmp(a));
            let bits = streams::divergence_bits_over(&stream, POPULATION as usize);
            println!("{name:>12} {:>14} {bits:>8.3}", counts[0]);
            let points = (1..)
                .zip(counts)
                .map(|(rank, n)| (f64::from(rank), n as f64));
            panel = panel.line(name, points);
        }
        panel
    })
}
