//! The default sampler beside its floor, the keyed hash that every id needs.
//!
//! `cargo bench -p peerlot-gossip --features criterion --bench sampler`

use std::hint::black_box;

use criterion::{Criterion, Throughput};
use peerlot_identity::NodeId;
use peerlot_sampler::{NodeSampler, SamplerConfig};
use peerlot_sketch::IdHasher;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

const DISTINCT_IDS: usize = 10_000;
/// Three generations of the sketch, so that starting one is in the figure. It is also too long
/// for the processor to learn its branches.
const STREAM: usize = 240_000;

fn main() {
    let rng = &mut StdRng::seed_from_u64(1);
    let ids = Vec::from_iter((0..DISTINCT_IDS).map(|_| NodeId::from_bytes(rng.random())));
    let stream = Vec::from_iter(ids.choose_iter(rng).unwrap().take(STREAM).copied());
    let config = SamplerConfig::default();
    let hasher = IdHasher::new(rng);
    let mut sampler = NodeSampler::new(config.clone(), rng);
    let mut hear_stream = |sampler: &mut NodeSampler<NodeId, ()>| {
        for reply in stream.chunks(config.batch) {
            for &id in reply {
                black_box(sampler.hear(id, || (), rng));
            }
            sampler.tick();
        }
    };
    hear_stream(&mut sampler);
    assert!(sampler.memory().is_full() && !sampler.holds_everyone());

    let mut criterion = Criterion::default().configure_from_args();
    let mut group = criterion.benchmark_group("ids");
    group.throughput(Throughput::Elements(STREAM as u64));
    group.bench_function("keyed hash", |bencher| {
        bencher.iter(|| {
            for id in &stream {
                black_box(hasher.hash_value(id));
            }
        });
    });
    group.bench_function("default sampler", |bencher| {
        bencher.iter(|| hear_stream(&mut sampler));
    });
    group.finish();
    criterion.final_summary();
}
