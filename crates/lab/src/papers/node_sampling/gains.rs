//! Figures 8 to 12: how much of its input's divergence from uniform a sampler removes.

use super::{LENGTH, POPULATION, SAMPLERS, among_honest, poisson_flood, sizes, zipf_peak};
use crate::papers::Random;
use crate::papers::sample::{Sizes, output};
use crate::plot::{Axis, Panel};
use crate::streams;

/// Mean divergences from uniform, in bits.
#[derive(Default)]
struct Bits {
    input: f64,
    outputs: [f64; SAMPLERS.len()],
}

fn measure(
    trials: usize,
    rng: &mut Random,
    experiment: impl Fn(&mut Random) -> (Vec<u64>, Sizes),
) -> Bits {
    let mut bits = Bits::default();
    for _ in 0..trials {
        let (input, sizes) = experiment(rng);
        let population = streams::distinct(&input);
        let part =
            |stream: &[u64]| streams::divergence_bits_over(stream, population) / trials as f64;
        bits.input += part(&input);
        for (mean, (kind, _)) in bits.outputs.iter_mut().zip(SAMPLERS) {
            *mean += part(&output(kind, sizes, &input, rng));
        }
    }
    bits
}

fn print_header(title: &str, first: &str) {
    let names = SAMPLERS.map(|(_, name)| format!(" {name:>10}")).concat();
    println!("\n{title}\n{first:>24} {:>10}{names}", "input bits");
}

fn print_row(label: &str, input: f64, values: [f64; SAMPLERS.len()]) {
    let values = values.map(|value| format!(" {value:>10.3}")).concat();
    println!("{label:>24} {input:>10.3}{values}");
}

/// Plots and prints the paper's gain, 1 − output divergence / input divergence, at each of `xs`.
fn sweep(
    (title, x_label): (&str, &str),
    xs: &[usize],
    trials: usize,
    rng: &mut Random,
    experiment: impl Fn(usize, &mut Random) -> (Vec<u64>, Sizes),
) -> Panel {
    print_header(&format!("{title}: gains"), x_label);
    let mut rows = Vec::new();
    for &x in xs {
        let bits = measure(trials, rng, |rng| experiment(x, rng));
        let gains = bits.outputs.map(|output| 1.0 - output / bits.input);
        print_row(&x.to_string(), bits.input, gains);
        rows.push((x as f64, gains));
    }
    let mut panel = Panel::new(title, Axis::log(x_label), Axis::linear("gain"));
    for (index, (_, name)) in SAMPLERS.into_iter().enumerate() {
        panel = panel.dotted(name, rows.iter().map(|(x, gains)| (*x, gains[index])));
    }
    panel
}

/// Figures 8 and 9.
pub fn by_stream(trials: usize, rng: &mut Random) -> [Panel; 2] {
    let sizes = sizes(10, 10, 17);
    let populations = [10, 20, 50, 100, 200, 500, 1000];
    let lengths = [3000, 10_000, 30_000, 100_000, 300_000, 1_000_000];
    let eight = ("Figure 8: peak attack", "population");
    let nine = ("Figure 9: peak attack", "stream length");
    [
        sweep(eight, &populations, trials, rng, |population, rng| {
            (zipf_peak(LENGTH, population as u64, rng), sizes)
        }),
        sweep(nine, &lengths, trials, rng, |length, rng| {
            (zipf_peak(length, POPULATION, rng), sizes)
        }),
    ]
}

/// Figure 10.
pub fn by_memory(trials: usize, rng: &mut Random) -> [Panel; 2] {
    let memories = [10, 30, 100, 300, 700, 1000];
    let peak = ("Figure 10a: peak attack", "memory");
    let flood = ("Figure 10b: targeted and flooding attack", "memory");
    [
        sweep(peak, &memories, trials, rng, |memory, rng| {
            (zipf_peak(LENGTH, POPULATION, rng), sizes(memory, 10, 17))
        }),
        sweep(flood, &memories, trials, rng, |memory, rng| {
            (poisson_flood(LENGTH, rng), sizes(memory, 10, 17))
        }),
    ]
}

/// Figure 11.
pub fn by_liars(trials: usize, rng: &mut Random) -> Panel {
    let liars = [5, 10, 20, 50, 100, 200, 400];
    let names = (
        "Figure 11: half of the stream is malicious",
        "malicious ids",
    );
    sweep(names, &liars, trials, rng, |liars, rng| {
        let attack = streams::uniform(LENGTH / 2, liars as u64, rng);
        (among_honest(attack, POPULATION, rng), sizes(50, 50, 10))
    })
}

/// Figure 12, with a memory and a sketch width that are a share of each trace's distinct ids.
pub fn on_traces(traces: &[(String, Vec<u64>)], trials: usize, rng: &mut Random) -> [Panel; 2] {
    [1, 10].map(|percent| {
        let title = format!("Figure 12: memory for {percent}% of the ids");
        print_header(&format!("{title}: bits"), "trace");
        let mut rows = Vec::new();
        for (name, trace) in traces {
            let memory = (streams::distinct(trace) * percent).div_ceil(100);
            let bits = measure(trials, rng, |_| (trace.clone(), sizes(memory, memory, 5)));
            print_row(name, bits.input, bits.outputs);
            rows.push(bits);
        }
        let names = Axis::categories(traces.iter().map(|(name, _)| name.clone()).collect());
        let mut panel = Panel::new(title, names, Axis::linear("divergence, bits"));
        for (index, (_, name)) in SAMPLERS.into_iter().enumerate() {
            panel = panel.bars(name, rows.iter().map(|bits| bits.outputs[index]));
        }
        panel.bars("input", rows.iter().map(|bits| bits.input))
    })
}
