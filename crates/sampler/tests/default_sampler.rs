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
    assert!((0.18..0.225).contains(&share), "{share}");
    let turnover = f64::from(admissions) / rounds as f64;
    assert!((0.27..0.33).contains(&turnover), "{turnover}");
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

#[test]
fn a_new_node_in_a_large_cluster_keeps_to_its_pace_while_it_learns_the_size() {
    let rng = &mut StdRng::seed_from_u64(1);
    let config = SamplerConfig::default();
    let mut sampler = NodeSampler::new(config.clone(), rng);
    sampler.presume_more_ids_than_fit();
    while !sampler.memory().is_full() {
        sampler.hear_trusted(rng.random_range(0..10_000), || (), rng);
    }
    let (rounds, mut admissions) = (300, 0);
    for _ in 0..rounds {
        for _ in 0..config.batch {
            let admission = sampler.hear(rng.random_range(0..10_000), || (), rng);
            admissions += u32::from(matches!(admission, Admission::Admitted { .. }));
        }
        sampler.tick();
    }
    let turnover = f64::from(admissions) / f64::from(rounds);
    assert!(turnover < config.turnover * 1.5, "{turnover}");
}
