//! Weighted and spread draws, from the tags that real daemons gossip.

use std::collections::BTreeMap;

use peerlot_client::Draw;
use peerlot_client::proto::{DrawMethod, DrawStep};
use serde_json::Value;

use crate::common::{Cluster, Node, Outcome, assert_mentions, converged, peerlot, run, wait_until};

/// `node-1`, and a peer of it for each zone and capacity.
async fn start(cluster: &Cluster, peers: &[(&str, &str)]) -> Vec<Node> {
    let mut nodes = vec![cluster.start(&[]).await];
    for (zone, capacity) in peers {
        let (zone, capacity) = (
            format!("--tag=zone={zone}"),
            format!("--tag=capacity={capacity}"),
        );
        nodes.push(
            cluster
                .start(&[&nodes[0].as_seed(), &zone, &capacity])
                .await,
        );
    }
    converged(&nodes).await;
    nodes
}

fn peers(node: &Node, arguments: &str) -> Outcome {
    node.cli(
        &["peers"]
            .into_iter()
            .chain(arguments.split(' '))
            .collect::<Vec<_>>(),
    )
}

/// Checks the stated probability of each peer that `peers` draws, with `node-2` first.
#[track_caller]
fn assert_states(node: &Node, arguments: &str, chances: &[f64]) {
    let drawn = peers(node, &format!("{arguments} --json")).json();
    let drawn: &Vec<Value> = drawn.as_array().unwrap();
    assert_eq!(drawn.len() as f64, chances.iter().sum::<f64>().round());
    for peer in drawn {
        let number: usize = peer["name"].as_str().unwrap()["node-".len()..]
            .parse()
            .unwrap();
        let stated = peer["inclusion_probability"].as_f64().unwrap();
        assert!((stated - chances[number - 2]).abs() < 1e-9, "{peer}");
    }
}

#[tokio::test]
async fn a_weighted_spread_draw_has_one_peer_from_each_zone_in_proportion_to_capacity() {
    const TRIALS: usize = 500;
    let cluster = Cluster::new();
    let nodes = start(&cluster, &[("a", "1"), ("a", "3"), ("b", "2"), ("b", "2")]).await;
    let chances = [0.25, 0.75, 0.5, 0.5];

    let usual = Draw::new(2).weight_tag("capacity").spread_tag("zone");
    let tuned = usual.clone().method(DrawMethod::GeneralisedFuller);
    for draw in [usual, tuned.step(DrawStep::RandomDirection).r(3)] {
        let mut shares = BTreeMap::<_, f64>::new();
        for _ in 0..TRIALS {
            let drawn = nodes[0].client().draw(draw.clone()).await.unwrap().peers;
            assert_eq!(drawn.len(), 2);
            assert_ne!(drawn[0].tags["zone"], drawn[1].tags["zone"]);
            for peer in drawn {
                *shares.entry(peer.name).or_default() += 1.0 / TRIALS as f64;
            }
        }
        // Over six standard deviations, since a daemon's draws cannot be seeded.
        let close = |(share, chance): (&f64, f64)| (share - chance).abs() < 0.14;
        assert!(shares.values().zip(chances).all(close), "{shares:?}");
    }

    let arguments = "-n 2 --weight capacity --spread zone --method multivotal --step brewer -r 3";
    assert_states(&nodes[0], arguments, &chances);
    assert_states(&nodes[0], "-n 2", &[0.5; 4]);
    let table = peers(&nodes[0], arguments);
    assert_eq!(table.stderr, "");
    assert_mentions(&table.success(), &["CHANCE", "50.00%"]);
}

#[tokio::test]
async fn a_liars_weight_is_capped_until_the_caller_or_the_authority_says_otherwise() {
    let cluster = Cluster::new();
    let tags = [("a", "1"), ("a", "1"), ("a", "1e15"), ("a", "NaN")];
    let mut nodes = start(&cluster, &tags).await;
    let liar = nodes[3].id().await;

    let (node, sixth) = (&nodes[0], 1.0 / 6.0);
    assert_states(node, "--weight capacity", &[sixth, sixth, 4.0 * sixth, 0.0]);
    let remarks = peers(node, "--weight capacity").stderr;
    assert_mentions(&remarks, &["1 peer at 4", "--cap", "left out 1 peer"]);
    assert_states(node, "--weight capacity --cap 2", &[0.25, 0.25, 0.5, 0.0]);
    let own = format!("--weight capacity --peer-weight {liar}=0 --default-weight 2");
    assert_states(node, &own, &[0.25, 0.25, 0.0, 0.5]);
    assert_states(node, "--weight capacity --certified", &[0.0; 4]);

    let mut issue = peerlot();
    issue.args(["ca", "issue", &liar, "--tag=capacity=8", "--dir"]);
    issue.arg(cluster.authority()).arg("--out");
    run(issue.arg(nodes[3].dir.join("node.cert"))).success();
    nodes[3].start().await;
    let fixed = Draw::new(1).tag("capacity", "8").certified_only();
    wait_until("the new certificate is known", async || {
        let drawn = nodes[0].client().draw(fixed.clone()).await.unwrap();
        !drawn.peers.is_empty()
    })
    .await;
    assert_states(&nodes[0], "--weight capacity", &[0.1, 0.1, 0.8, 0.0]);
}

#[test]
fn a_senseless_draw_is_wrong_usage_and_needs_no_daemon() {
    for (arguments, cause) in [
        ("--cap 3", "--weight"),
        ("--weight w --cap NaN", "above 0"),
        ("--weight w --default-weight inf", "finite"),
        ("--peer-weight a=-1", "0 or more"),
        ("--peer-weight a=1 --peer-weight a=2", "two different"),
        ("--spread zone=a", "key alone"),
        ("-r 3", "--method multivotal"),
        ("--method multivotal -r 1", "2..=64"),
    ] {
        let mut command = peerlot();
        command.args(["peers", "--socket", "absent.sock"]);
        assert_mentions(
            &run(command.args(arguments.split(' '))).failure(2),
            &[cause],
        );
    }
}
