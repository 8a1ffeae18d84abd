//! Nodes join, change, leave and die, and the others find out.

use peerlot_client::{Change, ChangeReason, Event, Health, Subscription};
use rustix::process::Signal;

use crate::common::{Cluster, assert_mentions, converged, in_time, tags, wait_until};

/// The next change of one peer for one of these reasons.
async fn next(events: &mut Subscription<Event>, name: &str, reasons: &[ChangeReason]) -> Change {
    loop {
        let event = in_time("a change", events.receive()).await.unwrap();
        if let Event::Change(change) = event.unwrap()
            && change.peer.as_ref().unwrap().name == name
            && reasons.contains(&change.reason())
        {
            return change;
        }
    }
}

/// Starts a watch and takes its snapshot, after which no change can be missed.
async fn watch(node: &crate::common::Node) -> Subscription<Event> {
    let mut events = node.client().watch().await.unwrap();
    let first = events.receive().await.unwrap();
    assert!(matches!(first, Some(Event::Snapshot(_))), "{first:?}");
    events
}

const ENDINGS: [ChangeReason; 4] = [
    ChangeReason::Left,
    ChangeReason::Failed,
    ChangeReason::Rotated,
    ChangeReason::Expired,
];

#[tokio::test]
async fn a_killed_node_is_withheld_then_failed_and_served_again_after_a_restart() {
    let mut nodes = Cluster::new().start_converged(4).await;
    let mut events = watch(&nodes[0]).await;
    nodes[3].kill();

    let withheld = next(&mut events, "node-4", &[ChangeReason::Unresponsive]).await;
    assert!(!withheld.served);
    converged(&nodes[..3]).await;
    let ending = next(&mut events, "node-4", &ENDINGS).await;
    assert_eq!(ending.reason(), ChangeReason::Failed);

    assert!(
        nodes[3].socket().exists(),
        "a killed daemon leaves its socket"
    );
    nodes[3].start().await;
    converged(&nodes).await;
}

#[tokio::test]
async fn leave_sigterm_and_sigint_each_announce_the_leave_and_exit_with_zero() {
    let mut nodes = Cluster::new().start_converged(5).await;
    for signal in [None, Some(Signal::TERM), Some(Signal::INT)] {
        let mut leaver = nodes.pop().unwrap();
        let mut watches = Vec::new();
        for node in &nodes {
            watches.push(watch(node).await);
        }
        // An open stream must not hold up the exit.
        let _open = watch(&leaver).await;
        match signal {
            Some(signal) => leaver.process().signal(signal),
            None => assert_mentions(&leaver.cli(&["leave"]).success(), &["has left"]),
        }

        for (node, events) in nodes.iter().zip(&mut watches) {
            let ending = next(events, &leaver.name, &ENDINGS).await;
            assert_eq!(ending.reason(), ChangeReason::Left, "{signal:?}");
            assert!(!node.member_names().await.contains(&leaver.name));
        }
        assert_eq!(leaver.process().exited().await.code(), Some(0));
        assert!(!leaver.socket().exists());
    }
}

#[tokio::test]
async fn a_changed_tag_reaches_everyone() {
    let nodes = Cluster::new().start_converged(6).await;
    let (changed, others) = nodes.split_last().unwrap();
    for (command, expected) in [
        (
            &["tags", "set", "a=1", "b=2"][..],
            tags(&[("a", "1"), ("b", "2")]),
        ),
        (&["tags", "set", "a=3"], tags(&[("a", "3"), ("b", "2")])),
        (&["tags", "remove", "b"], tags(&[("a", "3")])),
    ] {
        changed.cli(command).success();
        for node in others {
            wait_until(&format!("{} sees {expected:?}", node.name), async || {
                let members = node.client().members().await.unwrap();
                let mut members = members.iter();
                members.any(|peer| peer.name == changed.name && peer.tags == expected)
            })
            .await;
        }
    }
    assert_eq!(changed.cli(&["tags"]).success(), "a=3\n");
}

#[tokio::test]
async fn join_merges_two_clusters_of_one_authority() {
    let cluster = Cluster::new();
    let mut nodes = cluster.start_converged(2).await;
    nodes.extend(cluster.start_converged(2).await);

    let joined = nodes[3].cli(&["join", &nodes[1].address.to_string()]);
    assert_mentions(&joined.success(), &["node-2"]);
    converged(&nodes).await;
}

#[tokio::test]
async fn a_join_that_finds_no_one_fails_and_names_the_address() {
    let cluster = Cluster::new();
    let node = cluster.start(&[]).await;
    let vacant = cluster.address().to_string();
    assert_mentions(&node.cli(&["join", &vacant]).failure(1), &[&vacant]);
}

#[tokio::test]
async fn a_node_of_another_authority_gets_nowhere_and_its_operator_is_told_why() {
    let ours = Cluster::new().start_converged(2).await;
    let mut foreigner = Cluster::new().start(&[&ours[0].as_seed()]).await;
    let seed = ours[0].address.to_string();

    wait_until("the status names the cause", async || {
        let message = foreigner.problem("seeds_failing").await.message;
        message.contains(&seed) && message.contains("authority")
    })
    .await;
    assert_eq!(foreigner.status().await.health(), Health::Failing);
    assert_mentions(&foreigner.cli(&["status"]).success(), &["FAILING", &seed]);
    foreigner.cli(&["status", "--check"]).failure(1);
    assert_mentions(&foreigner.cli(&["join", &seed]).failure(1), &["authority"]);
    wait_until("the log names the cause", async || {
        let log = foreigner.process().log();
        let mut lines = log.lines();
        lines.any(|line| line.contains(&seed) && line.contains("authority"))
    })
    .await;

    assert!(foreigner.member_names().await.is_empty());
    assert_eq!(ours[0].status().await.held, 1);
}

#[tokio::test]
async fn a_cluster_forms_over_ipv6() {
    if std::net::UdpSocket::bind("[::1]:0").is_err() {
        return eprintln!("skipped: this host has no IPv6 loopback");
    }
    let cluster = Cluster::new();
    let mut nodes = vec![cluster.enrol_at(cluster.ipv6_address(), &[])];
    for _ in 0..2 {
        nodes.push(cluster.enrol_at(cluster.ipv6_address(), &[&nodes[0].as_seed()]));
    }
    for node in &mut nodes {
        node.start().await;
    }
    converged(&nodes).await;
    let members = nodes[0].client().members().await.unwrap();
    assert_eq!(members[0].addresses, [nodes[1].address.to_string()]);
}
