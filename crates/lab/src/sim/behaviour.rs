//! A digest of how the simulator and the protocol behave, which ties saved runs to the code.
//!
//! It is taken over the outcomes of a few tiny runs. Any change in what a node or a liar does alters
//! them, while comments and refactorings do not. A change that shows only in a large cluster or a
//! long run escapes it.

use std::sync::LazyLock;

use indicatif::ProgressBar;
use peerlot_identity::fingerprint;

use super::{Scenario, simulate};

const SAMPLED: &str = "--nodes 16 --byzantine 0.3 --memory 6 --batch 4 --victims 2";
const WHOLE: &str = "--nodes 12 --byzantine 0.3 --memory 1024 --victims 2";
/// Enough liars to fill a node's inbound links.
const OUTNUMBERED: &str = "--nodes 70 --byzantine 0.92";

/// Each run's cluster, and its other flags.
const CASES: &[(&str, &str)] = &[
    ("--nodes 150", "--from-seeds --rounds 6"),
    // Enough members for those held whole to change partners faster.
    (
        "--nodes 270 --byzantine 0 --memory 1024",
        "--from-seeds --rounds 30",
    ),
    (SAMPLED, "--attack pulse,flood-half --rounds 610"),
    (WHOLE, "--attack sleeper,flood-quarter --rounds 510"),
    (
        SAMPLED,
        "--attack eclipse,replay-leaves,hide-deaths --from-seeds --start-over 20 --seeds 2 \
         --lying-seeds 1 --rolling-restart 0.5 --deaths 2 --joiners 2 --rounds 240",
    ),
    (
        WHOLE,
        "--attack none,hide-deaths --from-seeds --lying-seeds 1 --rolling-restart 1 --crash \
         --down-for 5 --deaths 2 --joiners 2 --rounds 240",
    ),
    (
        OUTNUMBERED,
        "--attack none,hold-links --rolling-restart 1 --rounds 210",
    ),
    (
        OUTNUMBERED,
        "--attack flood,hold-links --memory 6 --rounds 6",
    ),
    (
        SAMPLED,
        "--attack oracle,smear --churn 0.3 --loss 0.05 --delay 30 --partition 20 45 --rounds 70",
    ),
    (SAMPLED, "--attack steer,shy,slow,swap --rounds 60"),
    (
        SAMPLED,
        "--attack invent-ids,withhold-records,rejoin --rounds 150",
    ),
    (
        SAMPLED,
        "--attack flood-half,old-leaves --rolling-restart 1 --rounds 230",
    ),
    (SAMPLED, "--attack replay-dead --rounds 120"),
    (SAMPLED, "--attack dead-bursts --rounds 120"),
    (WHOLE, "--attack replay-dead,dead-bursts --rounds 120"),
    (WHOLE, "--attack none,hold-links,mute-links --rounds 30"),
    (SAMPLED, "--attack eclipse-join,stall --rounds 40"),
    (SAMPLED, "--sampler paper --attack peak --rounds 20"),
    (SAMPLED, "--sampler none --rounds 10"),
    (SAMPLED, "--sampler brahms --churn 0.3 --rounds 150"),
    (
        SAMPLED,
        "--sampler basalt --attack oracle --churn 0.3 --rounds 60",
    ),
    (SAMPLED, "--sampler basalt --push --from-seeds --rounds 60"),
];

/// The digest of this build, in hexadecimal. The first call takes a second or so.
pub fn behaviour_digest() -> &'static str {
    static DIGEST: LazyLock<String> = LazyLock::new(|| digest_of(scenarios()));
    &DIGEST
}

fn scenarios() -> impl Iterator<Item = Scenario> {
    let parse =
        |(cluster, flags): &(&str, &str)| Scenario::from_flags(&format!("{cluster} {flags}"));
    CASES
        .iter()
        .map(parse)
        .map(|scenario| scenario.expect("the case is valid"))
}

fn digest_of(scenarios: impl Iterator<Item = Scenario>) -> String {
    let run = |scenario| simulate(&scenario, 1, &ProgressBar::hidden());
    let outcomes: Vec<_> = scenarios.map(run).collect();
    // Saved flags leave these out, and no tiny run can use them.
    let default = Scenario::default();
    let defaults = (default.nodes, default.rounds(), default.victims);
    let json = serde_json::to_vec(&(outcomes, defaults)).expect("figures can be written as JSON");
    format!("{:016x}", fingerprint(&json))
}

#[cfg(test)]
mod tests {
    use clap::ValueEnum;

    use super::*;
    use crate::attack::Attack;
    use crate::sim::Sampler;

    #[test]
    fn every_attack_and_sampler_is_among_the_cases() {
        for attack in Attack::value_variants() {
            assert!(
                scenarios().any(|it| it.attack.contains(attack)),
                "{attack:?}"
            );
        }
        for &sampler in Sampler::value_variants() {
            assert!(scenarios().any(|it| it.sampler == sampler), "{sampler:?}");
        }
    }

    #[test]
    fn the_digest_is_the_same_each_time() {
        assert_eq!(behaviour_digest(), digest_of(scenarios()));
    }

    #[test]
    fn leaving_out_any_attack_on_the_protocol_changes_the_digest() {
        for attack in Attack::ON_PROTOCOL {
            let mut cases = scenarios().filter(|case| case.attack.contains(&attack));
            let shows = |with: Scenario| {
                let mut without = with.clone();
                without.attack.retain(|&other| other != attack);
                digest_of([with].into_iter()) != digest_of([without].into_iter())
            };
            assert!(cases.any(shows), "{attack:?}");
        }
    }
}
