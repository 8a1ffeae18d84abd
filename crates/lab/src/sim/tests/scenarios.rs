//! The simulator itself: events and attacks do what their flags say, and the figures show it.

use peerlot_gossip::limits::MAX_INBOUND_LINKS;
use peerlot_gossip::{Config, Refusal};

use super::{Cluster, FEW, World, for_seeds, run};
use crate::attack::{Adversary, Attack, Roster};

const HONEST: &str = "--nodes 30 --byzantine 0";

#[test]
fn a_cluster_that_forms_slowly_is_served_evenly_in_the_end() {
    for_seeds(FEW, |seed| {
        let outcome = run(
            &format!("{HONEST} --from-seeds --start-over 60 --rounds 90"),
            seed,
        );
        // The seed is alone until the second node starts.
        assert_eq!(outcome.busiest_tenth[..2], [0.0, 0.0]);
        assert_eq!(outcome.busiest_tenth[89], 0.1);
    });
}

#[test]
fn a_restart_shows_among_the_dead_draws_only_if_it_is_a_crash() {
    for_seeds(FEW, |seed| {
        let restart = format!("{HONEST} --seeds 2 --rolling-restart 1 --rounds 280");
        let [left, crashed] = ["", "--crash"].map(|how| run(&format!("{restart} {how}"), seed));
        // One node is down at a time, and no one notices a crash within the round.
        assert!(crashed.dead_peak.unwrap() > 0.9 / 29.0, "{crashed:?}");
        assert!(left.dead_peak.unwrap() < 0.5 / 29.0, "{left:?}");
        assert_eq!(
            [left.busiest_tenth[279], crashed.busiest_tenth[279]],
            [0.1; 2]
        );
    });
}

#[test]
fn deaths_and_joins_are_timed() {
    for_seeds(FEW, |seed| {
        let joins = run(&format!("{HONEST} --joiners 3 --rounds 360"), seed);
        assert_eq!(
            (joins.joiner_rounds, joins.joiner_shares.len()),
            (Some(1), 158)
        );
        assert!(joins.start_bytes.unwrap() > 0.0);
        // A probe and its check take three timeouts, or a few more if the watcher has died too.
        let deaths = run(&format!("{HONEST} --deaths 3 --rounds 260"), seed).death_rounds;
        assert!(matches!(deaths, Some(2..=15)), "{deaths:?}");
    });
}

#[test]
fn a_lying_seed_names_only_liars() {
    for_seeds(FEW, |seed| {
        // All three liars are seeds, and would otherwise answer like honest nodes.
        let flags = "--nodes 30 --byzantine 0.1 --attack none --from-seeds --rounds 4";
        let outcome = run(&format!("{flags} --seeds 0 --lying-seeds 3"), seed);
        assert_eq!(outcome.peak, 1.0);
        assert_eq!(outcome.last, 1.0);
    });
}

/// Eight honest nodes, after so many rounds among 72 liars.
fn attacked(attack: Attack, memory: usize, rounds: u32, seed: u64) -> (World, Roster) {
    let mut config = Config::default();
    config.sampler.memory = memory;
    let roster = Roster::new(80, 72);
    let mut world = World::new(config, roster.liars, seed);
    for &member in &roster.honest {
        world.start_with(member, &Vec::from_iter((0..80).filter(|&it| it != member)));
    }
    let mut adversary = Adversary::new(&[Attack::None, attack][..], seed);
    for round in 0..rounds {
        adversary.round = round;
        world.round(&roster, &mut adversary);
    }
    (world, roster)
}

#[test]
fn liars_that_hold_links_keep_every_pool_full() {
    for_seeds(FEW, |seed| {
        let (world, roster) = attacked(Attack::HoldLinks, 16, 20, seed);
        for member in roster.honest {
            assert!(world.node(member).link_count() >= MAX_INBOUND_LINKS);
        }
    });
}

#[test]
fn liars_that_hide_deaths_send_more_reports_than_a_node_takes_or_carries() {
    for_seeds(FEW, |seed| {
        for (memory, refusal) in [(1024, Refusal::ReportRate), (16, Refusal::RelayRate)] {
            let (world, roster) = attacked(Attack::HideDeaths, memory, 120, seed);
            for member in roster.honest {
                assert!(
                    world.node(member).counters().refused(refusal) > 0,
                    "{refusal:?}"
                );
            }
        }
    });
}
