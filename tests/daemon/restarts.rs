//! What survives a restart, a kill and a second daemon, and what a restart may change.

use std::fs;
use std::time::Duration;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use rustix::fs::inotify;
use rustix::process::Signal;
use tokio::net::unix::pipe;
use tokio::task::{JoinSet, LocalSet};
use tokio::time::sleep;

use crate::common::{
    Cluster, Node, Process, assert_mentions, converged, in_time, run, tags, wait_until,
};

#[expect(dead_code, reason = "the tests only read state files")]
#[path = "../../daemon/state/format.rs"]
mod format;

/// What the node has on disk, which must be whole if it is there at all.
fn saved(node: &Node) -> format::State {
    let bytes = fs::read(node.dir.join("state/state"));
    bytes.map_or_else(
        |_| Default::default(),
        |it| format::State::decode(&it).unwrap(),
    )
}

async fn wait_until_saved(node: &Node, peers: usize, revocations: usize) {
    wait_until(&format!("{} has saved its state", node.name), async || {
        let state = saved(node);
        state.peers.len() >= peers && state.revocations.len() == revocations
    })
    .await;
}

#[tokio::test]
async fn a_restart_keeps_identity_sequence_and_revocations_and_needs_no_seed() {
    let cluster = Cluster::new();
    let mut nodes = cluster.start_converged(3).await;
    cluster.revoke(&cluster.enrol(&[]), &nodes[2]);
    wait_until_saved(&nodes[2], 2, 1).await;
    // Each change takes a number, so these put the sequence well ahead of the clock.
    let before = saved(&nodes[2]).sequence;
    for change in 0..200 {
        let tags = tags(&[("change", &change.to_string())]);
        nodes[2].client().set_tags(tags, Vec::new()).await.unwrap();
    }
    wait_until("the sequence is saved", async || {
        saved(&nodes[2]).sequence >= before + 200
    })
    .await;
    let id = nodes[2].id().await;
    nodes.iter_mut().for_each(Node::kill);
    let sequence = saved(&nodes[2]).sequence;

    // With nobody else running, all that it knows is from its own disk.
    nodes[2].start().await;
    assert_eq!(nodes[2].id().await, id);
    assert_eq!(nodes[2].status().await.revocations, 1);
    wait_until("the sequence goes on", async || {
        saved(&nodes[2]).sequence > sequence
    })
    .await;

    // This one knows nobody but the dead seed, so the other has to find it.
    fs::remove_dir_all(nodes[1].dir.join("state")).unwrap();
    nodes[1].start().await;
    converged(&nodes[1..]).await;
}

#[tokio::test]
async fn a_state_folder_that_vanishes_is_made_filled_and_locked_again() {
    let nodes = Cluster::new().start_converged(2).await;
    wait_until_saved(&nodes[1], 1, 0).await;
    fs::rename(nodes[1].dir.join("state"), nodes[1].dir.join("gone")).unwrap();
    wait_until_saved(&nodes[1], 1, 0).await;
    assert_mentions(
        &run(&mut nodes[1].daemon()).failure(1),
        &["already running"],
    );
    nodes[1].wait_until_well().await;
}

/// Kills a node again and again: at any moment of its start, or just as it begins to write.
async fn kill_repeatedly(mut node: Node, kills: usize, mut rng: StdRng) {
    let key = fs::read(node.dir.join("node.key")).unwrap();
    let mut last = saved(&node);
    for _ in 0..kills {
        let writes = inotify::init(inotify::CreateFlags::NONBLOCK).unwrap();
        let folder = node.dir.join("state");
        inotify::add_watch(&writes, folder, inotify::WatchFlags::MODIFY).unwrap();
        let writes = pipe::Receiver::from_owned_fd_unchecked(writes).unwrap();
        let mut process = Process::spawn(&mut node.daemon(), &node.dir.join("log"));
        if rng.random() {
            sleep(Duration::from_millis(rng.random_range(0..300))).await;
        } else {
            in_time("a write", writes.readable()).await.unwrap();
        }
        assert_eq!(process.exit_status(), None, "it did not start");
        drop(process);

        let state = saved(&node);
        assert!(state.sequence >= last.sequence);
        assert_eq!(state.revocations, last.revocations);
        let remembers = |id| state.peers.iter().any(|(peer, _)| peer == id);
        assert!(last.peers.iter().all(|(id, _)| remembers(id)));
        last = state;
    }
    assert_eq!(fs::read(node.dir.join("node.key")).unwrap(), key);
    node.start().await;
    assert_eq!(node.status().await.revocations, 1);
    wait_until("it rejoins", async || {
        node.member_names().await.contains("node-1")
    })
    .await;
}

#[tokio::test]
async fn two_hundred_kills_at_random_moments_lose_neither_key_nor_state() {
    let cluster = Cluster::heavy();
    let mut victims = cluster.start_converged(9).await;
    let seed = victims.remove(0);
    cluster.revoke(&cluster.enrol(&[]), &seed);
    for victim in &victims {
        wait_until_saved(victim, 1, 1).await;
    }
    victims.iter_mut().for_each(Node::kill);

    let (side_by_side, mut killers) = (LocalSet::new(), JoinSet::new());
    for (victim, seed) in victims.into_iter().zip(0..) {
        let killer = kill_repeatedly(victim, 25, StdRng::seed_from_u64(seed));
        killers.spawn_local_on(killer, &side_by_side);
    }
    side_by_side.run_until(killers.join_all()).await;
}

#[tokio::test]
async fn a_stale_socket_is_replaced_and_a_second_daemon_harms_nothing() {
    let cluster = Cluster::new();
    let mut nodes = cluster.start_converged(2).await;
    nodes[1].kill();
    assert!(nodes[1].socket().exists());
    nodes[1].start().await;

    let state = nodes[1].dir.join("state").display().to_string();
    let refusal = run(&mut nodes[1].daemon()).failure(1);
    assert_mentions(&refusal, &["already running", &state]);

    // With a state and a port of its own, it gets as far as the socket.
    let mut second = nodes[1].daemon();
    second.env("PEERLOT_STATE_DIR", "other-state");
    second.env("PEERLOT_LISTEN", cluster.address().to_string());
    assert_mentions(&run(&mut second).failure(1), &["already listening"]);

    nodes[1].cli(&["status"]).success();
    converged(&nodes).await;
}

#[tokio::test]
async fn a_key_that_returns_at_another_address_wins_with_no_conflict() {
    let cluster = Cluster::new();
    let mut nodes = cluster.start_converged(4).await;
    let address = cluster.address();
    nodes[3].set("PEERLOT_LISTEN", address);
    nodes[3].start().await;

    for node in &nodes[..3] {
        wait_until("the new address is served", async || {
            let peer = node.member("node-4").await;
            peer.is_some_and(|peer| peer.addresses == [address.to_string()])
        })
        .await;
    }
    converged(&nodes).await;
    assert_eq!(nodes[3].status().await.problems, []);
    assert!(!nodes[3].log().contains("in use twice"));
}

#[tokio::test]
async fn an_address_reused_by_another_cluster_counts_as_silent() {
    let mut ours = Cluster::new().start_converged(3).await;
    let gone = ours.pop().unwrap();
    let (address, other_cluster) = (gone.address, Cluster::new());
    let mut theirs = [
        other_cluster.start(&[]).await,
        other_cluster.enrol_at(address, &[]),
    ];
    theirs[1].set("PEERLOT_SEEDS", theirs[0].address);
    drop(gone);
    theirs[1].start().await;

    converged(&ours).await;
    wait_until("the newcomer has been dialled", async || {
        theirs[1].status().await.refusals["handshake"] > 0
    })
    .await;
    converged(&theirs).await;
    for node in ours.iter().chain(&theirs) {
        assert_eq!(node.status().await.held, 1);
    }
}

#[tokio::test]
async fn clones_both_say_so_until_one_stops_and_its_leave_spares_the_other() {
    let cluster = Cluster::new().with("PEERLOT_GOSSIP__PROBE_TIMEOUT", "500ms");
    let nodes = cluster.start_converged(3).await;
    let mut clone = cluster.enrol(&[&nodes[0].as_seed()]);
    for file in ["node.key", "node.cert"] {
        fs::copy(nodes[2].dir.join(file), clone.dir.join(file)).unwrap();
    }
    clone.start().await;

    let both = [nodes[2].address.to_string(), clone.address.to_string()];
    for twin in [&nodes[2], &clone] {
        assert_mentions(&twin.problem("cloned").await.message, &[&both[0], &both[1]]);
        wait_until("the log says so", async || {
            twin.log().contains("in use twice")
        })
        .await;
    }

    clone.process().signal(Signal::TERM);
    nodes[2].wait_until_well().await;
    wait_until("the survivor is served", async || {
        let peer = nodes[0].member("node-3").await;
        peer.is_some_and(|peer| peer.addresses == both[..1])
    })
    .await;
    assert!(!nodes[0].log().contains("peer left"));
}
