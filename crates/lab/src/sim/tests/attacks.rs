//! The promise, at a size that runs in seconds. `peerlot-lab results` runs the full size.

use indicatif::ProgressBar;

use super::super::{Outcome, Sampler, Scenario, simulate};
use crate::attack::Attack;

const LIARS: f64 = 0.3;

fn scenario(attack: Attack) -> Scenario {
    Scenario {
        nodes: 100,
        byzantine: LIARS,
        attack: vec![attack],
        memory: 24,
        batch: 16,
        rounds: Some(1200),
        ..Scenario::default()
    }
}

fn run(scenario: &Scenario, seed: u64) -> Outcome {
    simulate(scenario, seed, &ProgressBar::hidden())
}

#[test]
fn liars_get_their_share_and_no_more() {
    for attack in [Attack::Flood, Attack::Peak, Attack::Sleeper, Attack::Oracle] {
        let outcome = run(&scenario(attack), 1);
        assert!(
            outcome.steady <= LIARS + 0.02,
            "{attack:?}: {}",
            outcome.steady
        );
        assert!(outcome.peak <= LIARS * 1.3, "{attack:?}: {}", outcome.peak);
        assert!(outcome.turnover >= 0.2, "{attack:?}: {}", outcome.turnover);
        assert!(
            outcome.input >= LIARS + 0.1,
            "{attack:?} does not bite: {}",
            outcome.input
        );
    }
}

#[test]
fn the_same_flood_overruns_a_node_with_no_defence() {
    let undefended = Scenario {
        sampler: Sampler::None,
        rounds: Some(200),
        ..scenario(Attack::Flood)
    };
    assert!(run(&undefended, 1).steady > 0.9);
}

#[test]
fn victims_are_neither_eclipsed_nor_smeared_away() {
    let victim = run(&scenario(Attack::EclipseJoin), 1).victim.unwrap();
    assert!(victim <= LIARS + 0.05, "{victim}");
    let smeared = run(&scenario(Attack::Smear), 1).smeared.unwrap();
    assert!(smeared >= 0.5, "{smeared}");
}

#[test]
fn few_draws_are_dead_under_churn() {
    let outcome = run(
        &Scenario {
            churn: 0.01,
            ..scenario(Attack::Flood)
        },
        1,
    );
    assert!(outcome.dead.unwrap() <= 0.02, "{:?}", outcome.dead);
    assert!(outcome.steady <= LIARS + 0.02, "{}", outcome.steady);
}

#[test]
fn liars_cannot_crowd_out_the_announcements_of_newcomers() {
    let crowded = Scenario {
        nodes: 200,
        churn: 0.05,
        rounds: Some(400),
        ..scenario(Attack::Oracle)
    };
    let rounds = run(&crowded, 1).newcomer_rounds.unwrap();
    assert!(rounds <= 5.0, "{rounds}");
}

#[test]
fn the_rivals_are_fair_to_members_that_do_not_attack() {
    for sampler in [Sampler::Brahms, Sampler::Basalt] {
        let outcome = run(
            &Scenario {
                sampler,
                view: 24,
                ..scenario(Attack::None)
            },
            1,
        );
        assert!(
            (outcome.steady - LIARS).abs() < 0.03,
            "{sampler:?}: {}",
            outcome.steady
        );
        assert!(
            (outcome.turnover - Scenario::default().turnover).abs() < 0.02,
            "{sampler:?}: {}",
            outcome.turnover
        );
    }
}

#[test]
fn a_seed_replays_a_run() {
    for sampler in [Sampler::Default, Sampler::Brahms, Sampler::Basalt] {
        let short = Scenario {
            sampler,
            churn: 0.1,
            rounds: Some(60),
            ..scenario(Attack::Oracle)
        };
        assert_eq!(run(&short, 1).shares, run(&short, 1).shares);
        assert_ne!(run(&short, 1).shares, run(&short, 2).shares);
    }
}
