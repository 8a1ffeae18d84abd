//! The default strategy on streams, without the gossip loop.

use peerlot_sampler::{Admission, NodeSampler, SamplerConfig};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

fn sampler(memory: usize) -> (NodeSampler<u32, ()>, StdRng) {
    let mut rng = StdRng::seed_from_u64(1);
    let mut config = SamplerConfig::default();
    config.memory = memory;
    (NodeSampler::new(config, &mut rng), rng)
}

fn honest_round(sampler: &mut NodeSampler<u32, ()>, rng: &mut StdRng) {
    sampler.tick();
    for _ in 0..32 {
        sampler.hear(rng.random_range(0..1000), || (), rng);
    }
}

#[test]
fn ids_sent_fifty_times_as_often_get_only_their_share() {
    let (mut sampler, mut rng) = sampler(128);
    let (mut loud, mut admissions) = (0, 0);
    let rounds = 20_000;
    for round in 0..rounds {
        sampler.tick();
        for draw in 0..352 {
            let id = rng.random_range(0..if draw < 32 { 1000 } else { 200 });
            let admission = sampler.hear(id, || (), &mut rng);
            if round > 0 && matches!(admission, Admission::Admitted { .. }) {
                admissions += 1;
            }
        }
        if round >= rounds / 4 {
            loud += sampler.memory().iter().filter(|&(&id, _)| id < 200).count();
        }
    }
    let share = loud as f64 / (128 * rounds * 3 / 4) as f64;
    assert!((0.18..0.22).contains(&share), "{share}");
    let pace = f64::from(admissions) / rounds as f64 / SamplerConfig::default().turnover;
    assert!((0.9..1.1).contains(&pace), "{pace}");
}

#[test]
fn a_population_that_just_fits_is_held_whole() {
    for memory in [1, 8, 100, 1000] {
        let (mut sampler, mut rng) = sampler(memory);
        for id in 0..memory as u32 {
            sampler.hear(id, || (), &mut rng);
        }
        assert_eq!(sampler.memory().len(), memory);
        assert!(sampler.holds_everyone());
        sampler.hear(u32::MAX, || (), &mut rng);
        assert!(!sampler.holds_everyone());
    }
}

#[test]
fn a_freed_slot_does_not_go_to_whoever_shouts() {
    let (mut sampler, mut rng) = sampler(128);
    for _ in 0..600 {
        honest_round(&mut sampler, &mut rng);
    }
    let shouter = (0..).find(|id| sampler.memory().get(id).is_none()).unwrap();
    sampler.hear(shouter, || (), &mut rng);
    let dead = *sampler.memory().draw(&mut rng).unwrap().0;
    sampler.remove(&dead);
    for _ in 0..10_000 {
        assert_eq!(sampler.hear(shouter, || (), &mut rng), Admission::Dropped);
    }
    for _ in 0..100 {
        honest_round(&mut sampler, &mut rng);
    }
    assert!(sampler.memory().is_full());
    assert!(sampler.population().abs_diff(1000) < 40);
}

#[test]
fn leaving_and_returning_does_not_make_the_population_look_small() {
    let (mut sampler, mut rng) = sampler(128);
    for _ in 0..600 {
        honest_round(&mut sampler, &mut rng);
    }
    let restless = *sampler.memory().draw(&mut rng).unwrap().0;
    for _ in 0..10_000 {
        sampler.remove(&restless);
        sampler.hear_trusted(restless, || (), &mut rng);
    }
    assert!(sampler.population().abs_diff(1000) < 40);
}

/// The share of the memory that ids below 300 have, over 100 samplers that hear this stream.
fn share_of_the_first_300(stream: impl Fn(&mut NodeSampler<u32, ()>, &mut StdRng)) -> f64 {
    let rng = &mut StdRng::seed_from_u64(1);
    let mut config = SamplerConfig::default();
    config.memory = 128;
    let held = (0..100).map(|_| {
        let mut sampler = NodeSampler::new(config.clone(), rng);
        stream(&mut sampler, rng);
        sampler.memory().iter().filter(|&(&id, _)| id < 300).count()
    });
    held.sum::<usize>() as f64 / 12_800.0
}

/// Five standard deviations of such a share.
const CHANCE: f64 = 0.02;

#[test]
fn the_order_in_which_ids_are_first_heard_does_not_matter() {
    for (first, then) in [(0..300, 300..1000), (300..1000, 0..300)] {
        let share = share_of_the_first_300(|sampler, rng| {
            for id in first.clone().cycle().take(5000).chain(then.clone()) {
                sampler.hear(id, || (), rng);
            }
        });
        assert!((share - 0.3).abs() < CHANCE, "{share}");
    }
}

#[test]
fn ids_that_keep_quiet_and_then_come_all_at_once_gain_little_however_long_they_wait() {
    for silence in [100, 250, 600] {
        let share = share_of_the_first_300(|sampler, rng| {
            (0..1000).for_each(|id| _ = sampler.hear(id, || (), rng));
            for _ in 0..silence {
                sampler.tick();
                (0..32).for_each(|_| _ = sampler.hear(rng.random_range(300..1000), || (), rng));
            }
            (0..300).for_each(|id| _ = sampler.hear(id, || (), rng));
        });
        // At worst they get a whole share, beside the 1/e of it that they still have.
        assert!(share < 0.3 * 1.37 + CHANCE, "{silence}: {share}");
    }
}

#[test]
fn a_short_form_counts_as_the_id_that_hashes_like_it() {
    let (mut sampler, mut rng) = sampler(128);
    (0..1000).for_each(|id| _ = sampler.hear(id, || (), &mut rng));
    sampler.tick();
    let first = sampler.hear_short(0..1000u32, &mut rng);
    // A gap of one round is worth 0.0007 of a turn, where a first sighting would be worth 0.128.
    assert!(first.len() < 10, "{first:?}");
    (0..100).for_each(|_| sampler.tick());
    let later = sampler.hear_short(0..1000u32, &mut rng).len();
    assert!((30..110).contains(&later), "{later}");
}
