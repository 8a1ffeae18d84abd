//! The results of Anceaume, Busnel and Sericola (DSN 2013).

use std::collections::BTreeMap;

use peerlot_sampler::{
    Effort, EffortError, Memory, NodeSampler, OmniscientSampler, SamplerConfig, Strategy,
};
use rand::SeedableRng;
use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, SliceRandom};

fn effort(width: usize, depth: usize, risk: f64) -> (u64, u64) {
    let effort = Effort::against(width, depth, risk).unwrap();
    (effort.targeted, effort.flooding)
}

#[test]
fn efforts_are_those_of_table_one() {
    // Where the printed table departs from its own relations, see docs/papers.md.
    for (width, depth, risk, expected) in [
        (10, 5, 0.1, (38, 44)),
        (10, 5, 0.0001, (104, 110)),
        (50, 5, 0.1, (193, 306)),
        (50, 10, 0.1, (227, 306)),
        (50, 40, 0.1, (296, 306)),
        (50, 5, 0.0001, (537, 650)),
        (50, 10, 0.0001, (571, 650)),
        (50, 40, 0.0001, (640, 650)),
        (250, 10, 0.1, (1139, 1940)),
        (250, 10, 0.0001, (2874, 3676)),
    ] {
        assert_eq!(effort(width, depth, risk), expected);
    }
}

/// Relations (2) and (5) the long way, from the law of the number of occupied urns.
fn effort_by_urns(width: usize, depth: i32, risk: f64) -> (u64, u64) {
    let mut occupied = vec![0.0; width + 1];
    occupied[1] = 1.0;
    let (mut targeted, mut flooding) = (None, None);
    let share = |urns: usize| urns as f64 / width as f64;
    for balls in 1.. {
        let collision: f64 = (1..=width).map(|urns| occupied[urns] * share(urns)).sum();
        targeted = targeted.or((collision.powi(depth) > 1.0 - risk).then_some(balls + 1));
        flooding = flooding.or((occupied[width] > 1.0 - risk).then_some(balls));
        if targeted.and(flooding).is_some() {
            break;
        }
        for urns in (1..=width).rev() {
            occupied[urns] =
                occupied[urns] * share(urns) + occupied[urns - 1] * (1.0 - share(urns - 1));
        }
    }
    targeted.zip(flooding).unwrap()
}

#[test]
fn the_closed_forms_agree_with_the_urn_model() {
    for width in [1, 2, 3, 4, 7, 16, 63, 64, 65, 150] {
        for risk in [0.9999, 0.93, 0.5, 0.25, 0.013, 1e-6] {
            for depth in [1, 4] {
                let expected = effort_by_urns(width, depth, risk);
                assert_eq!(
                    effort(width, depth as usize, risk),
                    expected,
                    "{width} {risk}"
                );
            }
        }
    }
}

#[test]
fn flooding_millions_of_cells_follows_the_coupon_collectors_limit() {
    for (width, risk) in [(4e6, 0.5), (4e6, 0.9999), (1e9, 1e-4), (1e9, 1e-320)] {
        let limit = width * (f64::ln(width) - (-f64::ln_1p(-risk)).ln());
        let flooding = effort(width as usize, 4, risk).1 as f64;
        assert!((flooding / limit - 1.0).abs() < 1e-5, "{flooding} {limit}");
    }
    assert_eq!(effort(usize::MAX, 4, 0.1), (u64::MAX, u64::MAX));
}

#[test]
fn an_effort_needs_a_sketch_and_a_real_risk() {
    assert_eq!(Effort::against(0, 5, 0.1), Err(EffortError::EmptySketch));
    assert_eq!(Effort::against(5, 0, 0.1), Err(EffortError::EmptySketch));
    for risk in [0.0, 1.0, -0.1, f64::NAN] {
        assert!(matches!(
            Effort::against(5, 5, risk),
            Err(EffortError::Risk(_))
        ));
    }
}

#[test]
fn theorem_four_holds_on_a_chain_of_five_ids_and_two_slots() {
    let rng = &mut StdRng::seed_from_u64(1);
    let counts = [(0, 1), (1, 2), (2, 3), (3, 5), (4, 9)];
    let mut sampler = OmniscientSampler::new(2, counts, rng);
    let mut visits = BTreeMap::<u32, f64>::new();
    let steps = 1_000_000;
    for _ in 0..steps {
        sampler.hear(counts.choose_weighted(rng, |id| id.1).unwrap().0, rng);
        let state = sampler.memory().iter().map(|(id, ())| 1 << id).sum();
        *visits.entry(state).or_default() += 1.0 / f64::from(steps);
    }
    visits.retain(|state, _| state.count_ones() == 2);
    assert_eq!(visits.len(), 10);
    assert!(
        visits.values().all(|share| (share - 0.1).abs() < 0.005),
        "{visits:?}"
    );
    for (id, _) in counts {
        let holding = visits.iter().filter(|&(state, _)| state >> id & 1 == 1);
        let held: f64 = holding.map(|(_, share)| share).sum();
        assert!((held - 2.0 / 5.0).abs() < 0.01, "id {id}: {held}");
    }
}

/// One id 50,000 times and 999 ids 50 times each.
fn peak_counts() -> impl Iterator<Item = (usize, u64)> {
    (0..1000).map(|id| (id, if id == 0 { 50_000 } else { 50 }))
}

/// The gain in divergence, and the count of the most frequent output.
fn peak_attack<S>(
    new: impl Fn(&mut StdRng) -> S,
    hear: impl Fn(&mut S, usize, &mut StdRng),
    memory: impl Fn(&S) -> &Memory<usize, ()>,
) -> (f64, u64) {
    let rng = &mut StdRng::seed_from_u64(1);
    let repeated = peak_counts().flat_map(|(id, count)| std::iter::repeat_n(id, count as usize));
    let mut stream: Vec<_> = repeated.collect();
    stream.shuffle(rng);
    let (mut sampler, mut output) = (new(rng), vec![0; 1000]);
    for &id in &stream {
        hear(&mut sampler, id, rng);
        output[*memory(&sampler).draw(rng).unwrap().0] += 1;
    }
    let term = |count: u64| {
        let share = count.max(1) as f64 / stream.len() as f64;
        share * (share * 1000.0).log2()
    };
    let before: f64 = peak_counts().map(|(_, count)| term(count)).sum();
    let after: f64 = output.iter().copied().map(term).sum();
    (1.0 - after / before, output.into_iter().max().unwrap())
}

fn peak_attack_on_algorithm_three(memory: usize, width: usize, depth: usize) -> (f64, u64) {
    let mut config = SamplerConfig::default();
    config.strategy = Strategy::Paper;
    (config.memory, config.width, config.depth) = (memory, width, depth);
    peak_attack(
        |rng| NodeSampler::new(config.clone(), rng),
        |sampler, id, rng| _ = sampler.hear(id, || (), rng),
        NodeSampler::memory,
    )
}

#[test]
fn the_omniscient_sampler_erases_a_peak() {
    let (gain, top) = peak_attack(
        |rng| OmniscientSampler::new(10, peak_counts(), rng),
        OmniscientSampler::hear,
        OmniscientSampler::memory,
    );
    assert!((0.993..0.996).contains(&gain), "{gain}");
    assert!((140..190).contains(&top), "{top}");
}

#[test]
fn algorithm_three_cuts_a_peak_elevenfold_with_ten_slots() {
    let (gain, top) = peak_attack_on_algorithm_three(10, 10, 5);
    assert!((0.94..0.955).contains(&gain), "{gain}");
    assert!((4000..4900).contains(&top), "{top}");
}

#[test]
fn algorithm_three_masks_a_peak_with_three_hundred_slots() {
    let (gain, top) = peak_attack_on_algorithm_three(300, 50, 10);
    assert!((0.985..0.993).contains(&gain), "{gain}");
    assert!((260..350).contains(&top), "{top}");
}
