//! The promise through a cluster's life: forming, restarts, joins and deaths, under the harsher liars.
//!
//! The 140 honest nodes of the sampled cluster have 4,480 slots, so the liars' share in one round has
//! a standard deviation of 0.007. Each bound is far from the figure that its fault gave, which the
//! comment beside it names. `peerlot-lab results` runs the full size.

use peerlot_gossip::costs::bytes_per_round;

use super::{FEW, ONE, for_seeds, run};
use crate::sim::Scenario;

const SAMPLED: &str = "--nodes 200 --byzantine 0.3 --memory 32";
/// Enough liars to fill a node's inbound links.
const WHOLE: &str = "--nodes 220 --byzantine 0.3 --memory 1024";
const HARSH: &str = "--attack replay-leaves,hold-links,hide-deaths";
/// A node does not draw itself.
const FAIR: f32 = 60.0 / 199.0;
/// Five deviations, and the 0.02 that a flood gains when nodes slow down to their settled pace.
const MARGIN: f32 = 5.0 * 0.007 + 0.02;

fn worst(shares: &[f32]) -> f32 {
    shares.iter().copied().fold(0.0, f32::max)
}

#[test]
fn a_whole_cluster_that_forms_under_attack_holds_everyone_by_round_30() {
    for_seeds(ONE, |seed| {
        for start in [0, 30] {
            let flags = format!("{WHOLE} {HARSH} --from-seeds --start-over {start}");
            let outcome = run(&format!("{flags} --rounds {}", start + 35), seed);
            // Nodes that never go back to their seed are left with liars: 0.5 and more.
            assert!(worst(&outcome.shares[start + 29..]) <= 66.0 / 219.0 + 0.005);
            assert!(worst(&outcome.busiest_tenth[start + 29..]) <= 0.11);
        }
    });
}

#[test]
fn a_sampled_cluster_that_forms_is_even_by_round_30_and_fair_under_a_flood_by_round_100() {
    for_seeds(FEW, |seed| {
        // A member has 32 ± 5 holders, so chance gives the busiest tenth 0.129 ± 0.003. A cluster that
        // keeps its seed's sample gives them over 0.5.
        let honest = "--nodes 200 --byzantine 0 --memory 32 --from-seeds --rounds 40";
        let busiest = worst(&run(honest, seed).busiest_tenth[29..]);
        assert!(busiest <= 0.15, "{busiest}");
        // First come, first served gives the liars 0.8.
        let flooded = run(&format!("{SAMPLED} --from-seeds --rounds 130"), seed);
        let share = worst(&flooded.shares[99..]);
        assert!(share <= FAIR + MARGIN, "{share}");
    });
}

#[test]
fn a_rolling_restart_hands_nothing_to_liars_who_never_restart() {
    for_seeds(ONE, |seed| {
        for how in ["--attack replay-leaves", "--crash --down-for 20"] {
            let flags = format!("{SAMPLED} --seeds 3 --rolling-restart 0.2 {how} --rounds 500");
            // Slots that are freed at every leave give them 0.45.
            let share = worst(&run(&flags, seed).shares[200..]);
            assert!(share <= FAIR + MARGIN, "{how}: {share}");
        }
    });
}

#[test]
fn a_lying_seed_among_honest_ones_soon_counts_for_nothing() {
    for_seeds(ONE, |seed| {
        let joins = "--joiners 20 --seeds 2 --lying-seeds 1 --rounds 330";
        let sampled = run(&format!("{SAMPLED} {joins}"), seed);
        // The 20 joiners have 640 slots, and so a deviation of 0.018. The seed's sample gives 0.6.
        let share = worst(&sampled.joiner_shares[99..]);
        assert!(share <= FAIR + 5.0 * 0.018, "{share}");
        let rounds = run(&format!("{WHOLE} {joins}"), seed).joiner_rounds;
        assert!(rounds.unwrap() <= 30, "{rounds:?}");
    });
}

#[test]
fn false_reports_and_lying_watchers_hide_no_death_for_long() {
    for_seeds(ONE, |seed| {
        let deaths = "--attack hide-deaths --deaths 10 --rounds 260";
        // Twelve rounds of silence on a link, three for its probe, and one or two for each hop. One
        // death in 3,000 has only liars at the other end of its links.
        let rounds = run(&format!("{WHOLE} {deaths}"), seed).death_rounds;
        assert!(rounds.unwrap() <= 30, "{rounds:?}");
        // All ten together are 5% of the members.
        let dead = run(&format!("{SAMPLED} {deaths}"), seed).dead_peak;
        assert!(dead.unwrap() <= 0.035, "{dead:?}");
    });
}

#[test]
fn liars_who_are_slow_on_their_own_links_do_not_slow_the_news_of_a_death() {
    for_seeds(ONE, |seed| {
        let cluster = "--nodes 80 --byzantine 0.3 --memory 1024 --deaths 10 --rounds 270";
        let attack = "--attack none,hold-links,mute-links,hide-deaths";
        // With every node's timeout stretched it takes 40.
        let rounds = run(&format!("{cluster} {attack}"), seed).death_rounds;
        assert!(rounds.unwrap() <= 30, "{rounds:?}");
    });
}

#[test]
fn records_of_the_dead_do_not_crowd_out_the_living() {
    for_seeds(ONE, |seed| {
        // Unless they are vetted, a quarter of the draws are dead and liars get 0.7 of the rest.
        let flags = format!("{SAMPLED} --attack replay-dead --rounds 500");
        let outcome = run(&flags, seed);
        let share = outcome.steady;
        assert!(share <= f64::from(FAIR + MARGIN), "{share}");
        assert!(outcome.dead.unwrap() <= 0.02, "{:?}", outcome.dead);
    });
}

#[test]
fn a_burst_of_the_dead_does_not_empty_a_sample() {
    for_seeds(ONE, |seed| {
        // Unless a burst is vetted, 0.08 of the draws are dead, and three quarters just after it.
        let flags = format!("{SAMPLED} --attack dead-bursts --rounds 500");
        let outcome = run(&flags, seed);
        let share = outcome.steady;
        assert!(share <= f64::from(FAIR + MARGIN), "{share}");
        assert!(outcome.dead.unwrap() <= 0.04, "{:?}", outcome.dead);
    });
}

#[test]
fn records_of_the_dead_do_not_fill_a_cluster_that_is_held_whole() {
    for_seeds(ONE, |seed| {
        for attack in ["dead-bursts", "replay-dead --seeds 3 --rolling-restart 1"] {
            // A node lets in four unchecked, and one a round until the first has failed: under a
            // tenth. Without spot checks, 0.7 of the draws are dead.
            let cluster = "--nodes 100 --byzantine 0.3 --memory 1024 --rounds 400";
            let dead = run(&format!("{cluster} --attack {attack}"), seed).dead_peak;
            assert!(dead.unwrap() <= 0.1, "{attack}: {dead:?}");
        }
    });
}

#[test]
fn records_of_the_dead_do_not_keep_a_partition_from_healing() {
    for_seeds(ONE, |seed| {
        let cluster = "--nodes 100 --byzantine 0.3 --memory 1024 --partition 200 240";
        let outcome = run(
            &format!("{cluster} --attack replay-dead --rounds 420"),
            seed,
        );
        // If the living wait their turn behind the dead, liars still have over 0.4.
        assert!(outcome.last <= 0.35, "{}", outcome.last);
    });
}

#[test]
fn a_node_whose_seed_was_out_of_reach_is_not_left_to_the_liars() {
    for_seeds(ONE, |seed| {
        let cluster = "--nodes 100 --byzantine 0.3 --memory 1024 --partition 195 240";
        // The seed is back within 40 rounds, and is tried by round 54 or 81. Left to its turn it takes 150.
        let rounds = run(&format!("{cluster} --joiners 10 --rounds 400"), seed).joiner_rounds;
        assert!(rounds.unwrap() <= 100, "{rounds:?}");
    });
}

#[test]
fn lists_of_invented_ids_and_withheld_records_gain_liars_nothing() {
    for_seeds(ONE, |seed| {
        for attack in ["invent-ids", "withhold-records"] {
            // The simulator panics if a node counts an invented id.
            let outcome = run(&format!("{SAMPLED} --attack {attack} --rounds 500"), seed);
            assert!(
                outcome.steady <= f64::from(FAIR) + 0.02,
                "{attack}: {}",
                outcome.steady
            );
        }
    });
}

#[test]
fn liars_who_leave_and_return_do_not_become_a_victims_only_partners() {
    for_seeds(ONE, |seed| {
        let victim = run(&format!("{SAMPLED} --attack rejoin --rounds 500"), seed).victim;
        // The ten victims have 320 slots, which turn over about five times: a deviation of 0.016.
        assert!(
            victim.unwrap() <= f64::from(FAIR) + 5.0 * 0.016,
            "{victim:?}"
        );
    });
}

#[test]
fn old_leaves_do_not_make_liars_the_first_partners_of_a_node_that_starts() {
    for_seeds(ONE, |seed| {
        let forming = format!("{SAMPLED} --from-seeds --rounds 60");
        let steady = |attack| run(&format!("{forming} --attack {attack}"), seed).steady;
        // Taking each for a return gives the liars 0.01 to 0.02 more.
        assert!(steady("old-leaves") <= steady("flood") + 0.003);
    });
}

#[test]
fn the_estimate_of_a_quiet_clusters_traffic_holds() {
    for_seeds(ONE, |seed| {
        for memory in [64, 1024] {
            let flags = format!("--nodes 150 --byzantine 0 --memory {memory} --rounds 600");
            let config = Scenario::from_flags(&flags)
                .unwrap()
                .gossip_config()
                .unwrap();
            let ratio = run(&flags, seed).bytes_per_round / bytes_per_round(&config, 150);
            assert!((0.85..1.15).contains(&ratio), "{memory}: {ratio}");
        }
    });
}
