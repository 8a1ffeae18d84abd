//! Starts the real binary, as processes on loopback, and waits for things to become true.
//!
//! A [`Cluster`] is an authority with a folder and a block of addresses of its own. A [`Node`] is
//! killed when dropped, and prints the end of its log if the test has failed.

mod cluster;
pub mod frames;
mod node;
mod process;

use std::collections::BTreeSet;
use std::time::Duration;

use peerlot_client::{Peer, Tags};
use tokio::time::{Instant, sleep};

pub use cluster::Cluster;
pub use node::Node;
pub use process::{Outcome, Process, peerlot, run};

/// How long anything may take. Only a failing test waits this long, so it can suit a busy machine.
pub const PATIENCE: Duration = Duration::from_secs(90);

/// Polls until `attempt` yields a value.
pub async fn eventually<T>(what: &str, mut attempt: impl AsyncFnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(value) = attempt().await {
            return value;
        }
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        sleep(Duration::from_millis(20)).await;
    }
}

/// Polls until `condition` holds.
pub async fn wait_until(what: &str, mut condition: impl AsyncFnMut() -> bool) {
    eventually(what, async || condition().await.then_some(())).await;
}

/// Awaits `future`, but not for ever.
pub async fn in_time<T>(what: &str, future: impl Future<Output = T>) -> T {
    let outcome = tokio::time::timeout(PATIENCE, future).await;
    outcome.unwrap_or_else(|_| panic!("gave up waiting for {what}"))
}

/// Waits until each node lists exactly the others.
pub async fn converged(nodes: &[Node]) {
    for node in nodes {
        let others = nodes.iter().filter(|other| other.name != node.name);
        let others: BTreeSet<_> = others.map(|other| other.name.clone()).collect();
        let what = format!("{} lists exactly {others:?}", node.name);
        wait_until(&what, async || node.member_names().await == others).await;
    }
}

pub fn names(peers: impl IntoIterator<Item = Peer>) -> BTreeSet<String> {
    peers.into_iter().map(|peer| peer.name).collect()
}

pub fn tags(pairs: &[(&str, &str)]) -> Tags {
    let owned = |&(key, value): &(&str, &str)| (key.to_owned(), value.to_owned());
    pairs.iter().map(owned).collect()
}

#[track_caller]
pub fn assert_mentions(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "{part:?} is missing from:\n{text}");
    }
}
