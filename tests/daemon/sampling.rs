//! Draws are fair, both when the cluster is held whole and when it is sampled.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rustix::process::Signal;

use crate::common::{Cluster, Node, PATIENCE, names, peerlot, run};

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

const NODES: usize = 40;
const MEMORY: usize = 8;
/// The sampler's pace with so small a memory, in admissions a round.
const TURNOVER: f64 = 0.3;
/// A peer is held for 27 rounds on average, so the sample that the seed gave is gone by then.
const WARM_UP_ROUNDS: u64 = 120;
const WINDOW_ROUNDS: u64 = 900;
/// `plan` counts IP and UDP headers, and `bytes_sent` does not. They add 28 bytes to datagrams that
/// average 245, by the interface's own count.
const WITH_HEADERS: f64 = 1.0 + 28.0 / 245.0;

#[tokio::test]
async fn forty_daemons_hold_at_most_eight_and_draw_the_others_evenly_over_900_rounds() {
    let cluster = Cluster::heavy()
        .with("PEERLOT_SAMPLER__MEMORY", &MEMORY.to_string())
        .with("PEERLOT_GOSSIP__INTERVAL", "50ms");
    let nodes = cluster.start_many(NODES).await;
    nodes[NODES - 1].wait_rounds(WARM_UP_ROUNDS).await;

    let mut windows = Vec::new();
    for node in &nodes {
        windows.push(Window::open(node, &nodes).await);
    }
    while windows.iter().any(Window::is_open) {
        // A few rounds, which is short beside the time that a peer is held.
        tokio::time::sleep(Duration::from_millis(300)).await;
        for (node, window) in nodes.iter().zip(&mut windows) {
            window.observe(node).await;
        }
    }

    // `plan` is for a typical node. The median also leaves out those that a busy machine made repeat.
    let mut traffic = Vec::from_iter(windows.iter().map(Window::bytes_per_round));
    traffic.sort_by(f64::total_cmp);
    let ratio = traffic[NODES / 2] * WITH_HEADERS / planned_bytes_per_round();
    println!("{ratio} times what `plan` says");
    assert!(
        (0.75..1.35).contains(&ratio),
        "{ratio} times what `plan` says"
    );

    let admissions = windows.iter().map(|window| window.admissions).sum::<u64>();
    let draws: Vec<_> = windows.into_iter().map(|window| window.draws).collect();
    let evenness = Evenness::of(&draws, admissions as f64 / NODES as f64);
    println!("{evenness:?}");
    assert!(evenness.is_good(), "{evenness:?}");
}

/// `plan` is for the default rounds of a second.
fn planned_bytes_per_round() -> f64 {
    let (nodes, memory) = (NODES.to_string(), MEMORY.to_string());
    let plan = run(peerlot().args(["plan", "--json", "--nodes", &nodes, "--memory", &memory]));
    let given = plan.json()["choices"].as_array().unwrap().last().cloned();
    given.unwrap()["bytes_per_second"].as_f64().unwrap()
}

#[test]
fn the_bounds_pass_a_fair_sampler_and_catch_one_with_favourites() {
    for seed in 0..5 {
        let is_good = |turnover, weight| modelled(seed, turnover, weight).is_good();
        assert!(is_good(TURNOVER, |_, _| 1.0));

        let one_favourite = |_, peer| if peer == 0 { 2.2 } else { 1.0 };
        let one_shunned = |_, peer| if peer == 0 { 0.3 } else { 1.0 };
        let half_favoured = |_, peer| if peer % 2 == 0 { 1.5 } else { 1.0 };
        let own_favourites = |node, peer| if (node + peer) % 2 == 0 { 3.0 } else { 1.0 };
        assert!(!is_good(TURNOVER, one_favourite));
        assert!(!is_good(TURNOVER, one_shunned));
        assert!(!is_good(TURNOVER, half_favoured));
        assert!(!is_good(TURNOVER, own_favourites));
        assert!(!is_good(TURNOVER / 4.0, |_, _| 1.0));
    }
}

/// A window of samplers that admit peers in proportion to `weight(node, peer)`.
fn modelled(seed: u64, turnover: f64, weight: fn(usize, usize) -> f64) -> Evenness {
    let rng = &mut StdRng::seed_from_u64(seed);
    let mut admissions = 0.0;
    let window_of = |node: usize| {
        let others: Vec<_> = (1..NODES).map(|step| (node + step) % NODES).collect();
        let mut rounds_held = [0.0; NODES];
        let mut held = others[..MEMORY].to_vec();
        for round in 0..WARM_UP_ROUNDS + WINDOW_ROUNDS {
            let counts = f64::from(round >= WARM_UP_ROUNDS);
            if rng.random_bool(turnover) {
                let chance = |peer: &usize| f64::from(!held.contains(peer)) * weight(node, *peer);
                let admitted = *others.choose_weighted(rng, chance).unwrap();
                held[rng.random_range(0..MEMORY)] = admitted;
                admissions += counts;
            }
            held.iter().for_each(|&peer| rounds_held[peer] += counts);
        }
        let named = |&peer: &usize| (peer.to_string(), rounds_held[peer]);
        others.iter().map(named).collect()
    };
    let draws: Vec<Counts> = (0..NODES).map(window_of).collect();
    Evenness::of(&draws, admissions / NODES as f64)
}

type Counts = BTreeMap<String, f64>;

fn zero_counts(node: &Node, nodes: &[Node]) -> Counts {
    let others = nodes.iter().filter(|other| other.name != node.name);
    others.map(|other| (other.name.clone(), 0.0)).collect()
}

/// What one node drew during [`WINDOW_ROUNDS`] of its own rounds.
struct Window {
    round: u64,
    last_round: u64,
    last_progress: Instant,
    admissions_before: u64,
    admissions: u64,
    /// The round and the bytes sent, at the start and when last seen.
    traffic: [(u64, u64); 2],
    /// For each peer, the rounds in which a draw returned it.
    draws: Counts,
}

impl Window {
    async fn open(node: &Node, nodes: &[Node]) -> Self {
        let counters = node.status().await.counters;
        Self {
            round: counters["rounds"],
            last_round: counters["rounds"] + WINDOW_ROUNDS,
            last_progress: Instant::now(),
            admissions_before: counters["admissions"],
            admissions: 0,
            traffic: [(counters["rounds"], counters["bytes_sent"]); 2],
            draws: zero_counts(node, nodes),
        }
    }

    fn bytes_per_round(&self) -> f64 {
        let [(first, before), (last, after)] = self.traffic;
        (after - before) as f64 / (last - first) as f64
    }

    fn is_open(&self) -> bool {
        self.round < self.last_round
    }

    async fn observe(&mut self, node: &Node) {
        if !self.is_open() {
            return;
        }
        let counters = node.status().await.counters;
        let round = counters["rounds"].min(self.last_round);
        if round > self.round {
            self.last_progress = Instant::now();
        }
        assert!(
            self.last_progress.elapsed() < PATIENCE,
            "{} is stuck",
            node.name
        );

        let drawn = names(node.client().peers(NODES as u32).await.unwrap());
        assert!(drawn.len() <= MEMORY, "{} holds {drawn:?}", node.name);
        for name in drawn {
            *self.draws.get_mut(&name).expect("another member") += (round - self.round) as f64;
        }
        self.round = round;
        self.traffic[1] = (counters["rounds"], counters["bytes_sent"]);
        self.admissions = counters["admissions"] - self.admissions_before;
    }
}

/// How far the draws are from even, in units of what chance gives a fair sampler.
///
/// A fair sampler holds a peer for the share p = 8/39 of the time, in stays of exponential length.
/// After A admissions, the time that one node held one peer has the relative variance
/// 2 × 39 × (1 − p)² / A. A peer's popularity averages 39 of those, so its deviation is about 7%.
#[derive(Debug)]
struct Evenness {
    /// Admissions a round.
    turnover: f64,
    /// The largest deviation of a peer's popularity, in standard deviations.
    worst_popularity: f64,
    /// The variance of popularity over all peers, with 1 as expected.
    popularity_variance: f64,
    /// The same over all pairs, which shows nodes that each have favourites of their own.
    pair_variance: f64,
    /// The most peers that one node never drew.
    never_drawn: usize,
}

impl Evenness {
    fn of(draws: &[Counts], admissions: f64) -> Self {
        let others = (NODES - 1) as f64;
        let pair_chance = 2.0 * others * (1.0 - MEMORY as f64 / others).powi(2) / admissions;
        let mut popularity = Counts::new();
        let mut pair_squares = 0.0;
        for counts in draws {
            let fair = counts.values().sum::<f64>() / others;
            for (name, count) in counts {
                let deviation = (count / fair - 1.0) / pair_chance.sqrt();
                pair_squares += deviation.powi(2);
                *popularity.entry(name.clone()).or_default() += deviation / others.sqrt();
            }
        }
        let never_drawn = |counts: &Counts| counts.values().filter(|&&count| count == 0.0).count();
        Self {
            turnover: admissions / WINDOW_ROUNDS as f64,
            worst_popularity: popularity.values().map(|z| z.abs()).fold(0.0, f64::max),
            popularity_variance: popularity.values().map(|z| z * z).sum::<f64>() / NODES as f64,
            pair_variance: pair_squares / (NODES as f64 * others),
            never_drawn: draws.iter().map(never_drawn).max().unwrap(),
        }
    }

    /// By that model, a fair sampler fails these less than once in 100,000 runs.
    fn is_good(&self) -> bool {
        // A slower sample would have wider bounds, so it must keep half its pace.
        self.turnover > TURNOVER / 2.0
            // The normal tail, for each of 40 peers, with room for the skew.
            && self.worst_popularity < 5.8
            // The tail of chi-square with 39 degrees of freedom.
            && self.popularity_variance < 2.5
            // Chance moves this by 0.04. A starved machine, which withholds peers, has added 0.2.
            && self.pair_variance < 1.5
            // At half pace, one pair in a hundred never meets.
            && self.never_drawn <= 8
    }
}

/// For each node, the number of others that serve it.
async fn holders(nodes: &[Node]) -> Counts {
    let mut holders = Counts::from_iter(nodes.iter().map(|node| (node.name.clone(), 0.0)));
    for node in nodes {
        for name in names(node.client().peers(nodes.len() as u32).await.unwrap()) {
            *holders.get_mut(&name).expect("a member") += 1.0;
        }
    }
    holders
}

#[tokio::test]
async fn daemons_that_join_through_one_seed_are_drawn_evenly_after_sixty_rounds() {
    let cluster = Cluster::heavy().with("PEERLOT_SAMPLER__MEMORY", "8");
    let nodes = cluster.start_many(64).await;
    nodes[63].wait_rounds(60).await;
    let mut holders = Vec::from_iter(holders(&nodes).await.into_values());
    holders.sort_by(|a, b| b.total_cmp(a));
    // A member has 8 ± 2.6 holders, which gives the busiest eight 0.195 ± 0.012 of the draws, and
    // leaves one member in 5,000 with none. Where the seed's sample lasts, they get 0.74.
    let busiest = holders[..8].iter().sum::<f64>() / holders.iter().sum::<f64>();
    println!("{busiest} {holders:?}");
    assert!(busiest < 0.28 && holders[61] > 0.0, "{busiest} {holders:?}");
}

#[tokio::test]
async fn daemons_that_stay_up_gain_nothing_by_a_rolling_restart_of_the_others() {
    const STAYING: usize = 14;
    // Rounds this long make it a restart a round or more, too quick for turnover to make up for.
    let cluster = Cluster::heavy()
        .with("PEERLOT_SAMPLER__MEMORY", "16")
        .with("PEERLOT_GOSSIP__INTERVAL", "400ms");
    let mut nodes = cluster.start_many(48).await;
    nodes[47].wait_rounds(30).await;
    for node in &mut nodes[STAYING..] {
        node.signal(Signal::TERM);
        node.process().exited().await;
        node.start().await;
    }
    let (staying, restarted) = nodes.split_at(STAYING);

    // Those that stayed up are the ones that saw the others leave. Where a leave frees its slot,
    // they are left with little but each other.
    nodes[47].wait_rounds(10).await;
    assert_fair_share(staying, staying, 13.0 / 47.0).await;

    // For its first 20 rounds or so a node serves its seed's sample, which is fair but is one draw
    // for them all. After that each has its own.
    nodes[47].wait_rounds(20).await;
    assert_fair_share(restarted, staying, 14.0 / 47.0).await;
}

/// Checks the share of `served` in the samples of `holders`, each of 16 peers out of 47.
async fn assert_fair_share(holders: &[Node], served: &[Node], fair: f64) {
    let mut drawn = Vec::new();
    for node in holders {
        drawn.extend(names(node.client().peers(48).await.unwrap()));
    }
    let is_served = |name: &&String| served.iter().any(|node| node.name == **name);
    let share = drawn.iter().filter(is_served).count() as f64 / drawn.len() as f64;
    // That of independent hypergeometric draws: 0.025 for 14 holders, and 0.016 for 34.
    let deviation = (fair * (1.0 - fair) * (31.0 / 46.0) / (16 * holders.len()) as f64).sqrt();
    println!("{share:.3} of {}, where {fair:.3} is fair", drawn.len());
    assert!(share < fair + 6.0 * deviation, "{share}");
}
