//! The promise, at a size that runs in seconds. `peerlot-lab results` runs the full size.
//!
//! The 70 honest nodes have 1,680 slots, so the liars' share in one round has a standard deviation
//! of √(0.3 × 0.7 / 1,680) = 0.011. A slot keeps its id for about 80 rounds, which makes the second
//! half of a run worth four such rounds: 0.0055. Bounds lie five deviations from the fair share.

use super::{FEW, ONE, for_seeds, run};
use crate::sim::Scenario;

const CLUSTER: &str = "--nodes 100 --byzantine 0.3 --memory 24 --batch 16";
/// A node does not draw itself.
const FAIR: f64 = 30.0 / 99.0;
const STEADY_MARGIN: f64 = 5.0 * 0.0055;
/// That for one round, and 0.04 that a flood gains before the sketch has heard everyone.
const PEAK_MARGIN: f64 = 5.0 * 0.011 + 0.04;

#[test]
fn liars_get_their_share_and_no_more() {
    for_seeds(ONE, |seed| {
        for attack in ["flood", "peak", "sleeper", "oracle"] {
            let outcome = run(&format!("{CLUSTER} --rounds 1200 --attack {attack}"), seed);
            let (steady, peak, input) = (outcome.steady, outcome.peak, outcome.input);
            assert!(steady <= FAIR + STEADY_MARGIN, "{attack}: {steady}");
            assert!(peak <= FAIR + PEAK_MARGIN, "{attack}: {peak}");
            assert!(outcome.turnover >= 0.2, "{attack}: {}", outcome.turnover);
            assert!(input >= FAIR + 0.1, "{attack} is too weak: {input}");
        }
    });
}

#[test]
fn the_same_flood_overruns_a_node_with_no_defence() {
    for_seeds(FEW, |seed| {
        let steady = run(&format!("{CLUSTER} --rounds 100 --sampler none"), seed).steady;
        assert!(steady > 0.9, "{steady}");
    });
}

#[test]
fn victims_are_neither_eclipsed_nor_smeared_away() {
    for_seeds(ONE, |seed| {
        let attacked = |attack| run(&format!("{CLUSTER} --rounds 1200 --attack {attack}"), seed);
        // Ten victims have a seventh of the slots, and so √7 times the deviation.
        let victim = attacked("eclipse-join").victim.unwrap();
        assert!(victim <= FAIR + 7f64.sqrt() * STEADY_MARGIN, "{victim}");
        // Its fair share is 17 holders, so the deviation is 1 / √(17 × 4) = 0.12 of that.
        let smeared = attacked("smear").smeared.unwrap();
        assert!(smeared >= 1.0 - 5.0 * 0.12, "{smeared}");
    });
}

#[test]
fn few_draws_are_dead_under_churn() {
    for_seeds(ONE, |seed| {
        let outcome = run(&format!("{CLUSTER} --rounds 1200 --churn 0.01"), seed);
        // Ten die in the second half. To reach this, each would have to be served for two minutes.
        assert!(outcome.dead.unwrap() <= 0.02, "{:?}", outcome.dead);
        assert!(outcome.steady <= FAIR + STEADY_MARGIN, "{}", outcome.steady);
    });
}

#[test]
fn liars_cannot_crowd_out_the_announcements_of_newcomers() {
    for_seeds(ONE, |seed| {
        let flags = "--nodes 200 --byzantine 0.3 --memory 24 --batch 16 --attack oracle";
        let outcome = run(&format!("{flags} --churn 0.05 --rounds 400"), seed);
        // The median of 33 newcomers. One that is not announced takes dozens of rounds.
        let rounds = outcome.newcomer_rounds.unwrap();
        assert!(rounds <= 5.0, "{rounds}");
    });
}

#[test]
fn brahms_and_basalt_are_fair_to_members_that_do_not_attack() {
    for_seeds(FEW, |seed| {
        for sampler in ["brahms", "basalt"] {
            let flags = format!("{CLUSTER} --rounds 1200 --view 24 --attack none");
            let outcome = run(&format!("{flags} --sampler {sampler}"), seed);
            let (steady, turnover) = (outcome.steady, outcome.turnover);
            assert!((steady - FAIR).abs() < STEADY_MARGIN, "{sampler}: {steady}");
            // 12,600 admissions vary by 1% at most.
            let ratio = turnover / Scenario::default().turnover;
            assert!((ratio - 1.0).abs() < 0.05, "{sampler}: {turnover}");
        }
    });
}

#[test]
fn a_seed_replays_a_run() {
    for_seeds(ONE, |seed| {
        for sampler in ["default", "brahms", "basalt"] {
            let flags = format!("{CLUSTER} --rounds 60 --churn 0.1 --attack oracle");
            let shares = |seed| run(&format!("{flags} --sampler {sampler}"), seed).shares;
            assert_eq!(shares(seed), shares(seed));
            assert_ne!(shares(seed), shares(!seed));
        }
    });
}
