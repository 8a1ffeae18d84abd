//! Draws are fair, both when the cluster is held whole and when it is sampled.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use crate::common::{Cluster, Node, names};

#[tokio::test]
async fn thirty_two_daemons_with_one_seed_list_each_other_and_draw_uniformly() {
    const EXPECTED: usize = 10;
    let cluster = Cluster::heavy().with("PEERLOT_GOSSIP__INTERVAL", "500ms");
    let nodes = cluster.start_converged(32).await;

    let mut chi_square = 0.0;
    for node in &nodes {
        let mut counts = zero_counts(node, &nodes);
        for _ in 0..31 * EXPECTED {
            let [peer] = node.client().peers(1).await.unwrap().try_into().unwrap();
            *counts.get_mut(&peer.name).expect("another member") += 1.0;
        }
        let deviation = |count: &f64| (count - EXPECTED as f64).powi(2) / EXPECTED as f64;
        chi_square += counts.values().map(deviation).sum::<f64>();
    }
    // With 32 × 30 degrees of freedom, chance leaves this range about once in a billion runs. One
    // peer missing from every node's draws would add 330, and taking turns would give 0.
    assert!((715.0..1255.0).contains(&chi_square), "{chi_square}");
}

/// A sample of 8 changes by about one peer in three rounds, so evenness only shows over hundreds of
/// rounds. The test draws until it does, which a sampler with favourites would never reach.
#[tokio::test]
async fn forty_daemons_hold_at_most_eight_and_in_time_draw_all_the_others_evenly() {
    const LIMIT: Duration = Duration::from_secs(600);
    let cluster = Cluster::heavy()
        .with("PEERLOT_SAMPLER__MEMORY", "8")
        .with("PEERLOT_GOSSIP__INTERVAL", "50ms");
    let nodes = cluster.start_many(40).await;
    let mut counts: Vec<_> = nodes.iter().map(|node| zero_counts(node, &nodes)).collect();

    let started = Instant::now();
    loop {
        for (node, counts) in nodes.iter().zip(&mut counts) {
            let drawn = names(node.client().peers(40).await.unwrap());
            assert!(drawn.len() <= 8, "{} holds {drawn:?}", node.name);
            for name in drawn {
                *counts.get_mut(&name).expect("another member") += 1.0;
            }
        }
        let evenness = Evenness::of(&counts);
        if evenness.is_good() {
            return println!("{evenness:?} after {:?}", started.elapsed());
        }
        assert!(started.elapsed() < LIMIT, "{evenness:?}");
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
}

type Counts = BTreeMap<String, f64>;

fn zero_counts(node: &Node, nodes: &[Node]) -> Counts {
    let others = nodes.iter().filter(|other| other.name != node.name);
    others.map(|other| (other.name.clone(), 0.0)).collect()
}

#[derive(Debug)]
struct Evenness {
    /// Pairs in which one node has never drawn the other.
    never_drawn: usize,
    /// The largest total variation distance between one node's draws and uniform ones. A sample
    /// that never changed would give 0.79.
    worst_distance: f64,
    /// How often the least and the most popular node were drawn by all, with 1 as the fair share.
    least_share: f64,
    most_share: f64,
}

impl Evenness {
    fn of(counts: &[Counts]) -> Self {
        let mut shares = Counts::new();
        let mut worst_distance = 0.0_f64;
        for counts in counts {
            let total = counts.values().sum::<f64>().max(1.0);
            let fair = 1.0 / counts.len() as f64;
            let mut distance = 0.0;
            for (name, count) in counts {
                distance += (count / total - fair).abs() / 2.0;
                *shares.entry(name.clone()).or_default() += count / total;
            }
            worst_distance = worst_distance.max(distance);
        }
        let all = counts.iter().flat_map(Counts::values);
        Self {
            never_drawn: all.filter(|&&count| count == 0.0).count(),
            worst_distance,
            least_share: shares.values().copied().fold(f64::MAX, f64::min),
            most_share: shares.values().copied().fold(0.0, f64::max),
        }
    }

    fn is_good(&self) -> bool {
        self.never_drawn == 0
            && self.worst_distance < 0.3
            && self.least_share > 0.75
            && self.most_share < 1.25
    }
}
