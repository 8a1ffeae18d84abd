//! The life of certificates and authorities: expiry, renewal, revocation and rotation.

use std::cell::Cell;
use std::fs;
use std::path::Path;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use peerlot_identity::{AuthorityKey, Enrolment, NodeKey, Tags, Timestamp};
use tokio::time::sleep;

use crate::common::{Cluster, Node, assert_mentions, converged, peerlot, run, wait_until};
use crate::metrics::scrape;

const DAY: u64 = 86_400;

fn now() -> u64 {
    let since_epoch = SystemTime::now().duration_since(UNIX_EPOCH);
    since_epoch.unwrap().as_secs()
}

fn read(path: impl AsRef<Path>) -> String {
    fs::read_to_string(path).unwrap()
}

fn authority_key(cluster: &Cluster) -> AuthorityKey {
    AuthorityKey::from_pem(&read(cluster.authority().join("authority.key"))).unwrap()
}

/// Gives a node a certificate with dates that `ca issue` would not choose.
fn certify(cluster: &Cluster, node: &Node, not_before: u64, not_after: u64) {
    let key = NodeKey::from_pem(&read(node.dir.join("node.key"))).unwrap();
    let certificate = authority_key(cluster).issue(&Enrolment {
        node: key.id(),
        name: node.name.clone(),
        not_before,
        not_after,
        tags: Tags::new(),
    });
    fs::write(node.dir.join("node.cert"), certificate.unwrap().to_pem()).unwrap();
}

/// Renews a node's certificate as its operator would.
fn renew(authority: &Path, node: &Node, file: &str) {
    let mut issue = peerlot();
    issue.args(["ca", "issue", file, "--out", "node.cert", "--dir"]);
    run(issue.arg(authority).current_dir(&node.dir)).success();
}

#[tokio::test]
async fn status_log_and_metrics_warn_of_an_expiry_until_it_is_dealt_with() {
    let cluster = Cluster::new();
    let seed = cluster.start(&[]).await;
    let (mut node, port) = (cluster.enrol(&[&seed.as_seed()]), cluster.address());
    let (certificate_end, authority_end) = (now() + 20 * DAY, now() + 25 * DAY);
    certify(&cluster, &node, now() - 300 * DAY, certificate_end);
    let trusted = node.dir.join("authority.cert");
    fs::write(
        &trusted,
        authority_key(&cluster).authority(authority_end).to_pem(),
    )
    .unwrap();
    node.set("PEERLOT_METRICS__LISTEN", port);
    node.start().await;

    for (what, end) in [
        ("certificate", certificate_end),
        ("authority", authority_end),
    ] {
        let (code, date) = (format!("{what}_expiring"), Timestamp(end).to_string());
        assert_mentions(&node.problem(&code).await.message, &[&date]);
        assert_mentions(&node.cli(&["status"]).success(), &[&date]);
        assert_eq!(node.log_lines(&["WARN", &code, &date]), 1);
        let metrics = scrape(port);
        assert_eq!(metrics[&format!("peerlot_problem{{code=\"{code}\"}}")], 1.0);
        let gauge = format!("peerlot_{what}_expiry_timestamp_seconds");
        assert_eq!(metrics[&gauge], end as f64);
    }

    fs::copy(cluster.authority().join("authority.cert"), trusted).unwrap();
    renew(&cluster.authority(), &node, &node.name);
    node.reload().await;
    node.wait_until_well().await;
    assert!(node.status().await.certificate_expires > now() + 700 * DAY);
}

#[tokio::test]
async fn a_certificate_that_is_not_yet_valid_shows_both_times_and_can_be_replaced() {
    let cluster = Cluster::new();
    let seed = cluster.start(&[]).await;
    let mut node = cluster.enrol(&[&seed.as_seed()]);
    let start = now() + 1000 * DAY;
    certify(&cluster, &node, start, start + DAY);
    node.start().await;

    let message = node.problem("certificate_not_yet_valid").await.message;
    let start = Timestamp(start).to_string();
    assert_mentions(&message, &["not yet valid", &start, "clock says 2"]);
    wait_until("the seed's log has the cause", async || {
        seed.log_lines(&["not yet valid", &start]) > 0
    })
    .await;
    assert!(seed.member_names().await.is_empty());

    renew(&cluster.authority(), &node, &node.name);
    node.reload().await;
    converged(&[seed, node]).await;
}

#[tokio::test]
async fn a_node_whose_certificate_ran_out_is_dropped_and_returns_once_it_is_renewed() {
    let cluster = Cluster::new();
    let nodes = cluster.start_converged(3).await;
    certify(&cluster, &nodes[2], now() - DAY, now() + 4);
    nodes[2].reload().await;

    nodes[2].problem("certificate_expired").await;
    converged(&nodes[..2]).await;
    renew(&cluster.authority(), &nodes[2], &nodes[2].name);
    nodes[2].reload().await;
    converged(&nodes).await;
    nodes[2].wait_until_well().await;
}

#[tokio::test]
async fn a_timely_renewal_draws_no_complaint_when_the_old_certificate_ends() {
    let cluster = Cluster::new();
    let mut nodes = [cluster.enrol(&[]), cluster.enrol(&[])];
    nodes[0].start().await;
    certify(&cluster, &nodes[1], now() - DAY, now() + 5);
    nodes[1].start().await;
    nodes[1]
        .cli(&["join", &nodes[0].address.to_string()])
        .success();
    renew(&cluster.authority(), &nodes[1], &nodes[1].name);
    nodes[1].reload().await;

    let handshakes = async || nodes[1].status().await.counters["handshakes"];
    let (before, renewed) = (handshakes().await, now());
    wait_until("the old link is replaced", async || {
        now() > renewed + 5 && handshakes().await > before
    })
    .await;
    converged(&nodes).await;
    assert_eq!(nodes[1].log_lines(&["no longer trusts"]), 0);
    assert_eq!(nodes[0].log_lines(&["expired"]), 0);
}

#[tokio::test]
async fn a_revoked_key_leaves_every_sample_is_told_so_and_stays_out() {
    let cluster = Cluster::new();
    let mut nodes = cluster.start_converged(5).await;
    let mut revoked = nodes.pop().unwrap();
    // This one is down while the news goes round.
    nodes[3].kill();
    cluster.revoke(&revoked, &nodes[1]);
    revoked.problem("revoked").await;
    nodes[3].start().await;
    for node in &nodes {
        wait_until("it has the revocation", async || {
            node.status().await.revocations == 1
        })
        .await;
    }
    converged(&nodes).await;
    wait_until("its links have closed", async || {
        revoked.status().await.links == 0
    })
    .await;

    let refusals = async || nodes[0].status().await.refusals["revoked"];
    revoked.kill();
    let before = refusals().await;
    fs::remove_dir_all(revoked.dir.join("state")).unwrap();
    revoked.start().await;
    revoked.problem("revoked").await;
    wait_until("the seed has refused it", async || {
        refusals().await > before
    })
    .await;
    assert!(revoked.member_names().await.is_empty());
    converged(&nodes).await;
}

#[tokio::test]
async fn a_key_that_both_authorities_revoke_stays_revoked_when_the_old_one_goes() {
    let (old, new) = (Cluster::new(), Cluster::new());
    let public = |cluster: &Cluster| read(cluster.authority().join("authority.cert"));
    let trust = async |node: &Node, authorities: String| {
        fs::write(node.dir.join("authority.cert"), authorities).unwrap();
        node.reload().await;
    };
    let nodes = new.start_converged(2).await;
    for node in &nodes {
        trust(node, public(&old) + &public(&new)).await;
    }
    let stolen = new.enrol(&[]).dir.join("node.cert");
    for cluster in [&old, &new] {
        let mut revoke = nodes[0].command(&["ca", "revoke"]);
        run(revoke.arg(&stolen).arg("--dir").arg(cluster.authority())).success();
    }
    wait_until("both have spread", async || {
        nodes[1].log_lines(&["a key is revoked"]) == 2
    })
    .await;

    trust(&nodes[1], public(&new)).await;
    nodes[1].wait_rounds(1).await;
    assert_eq!(nodes[1].status().await.revocations, 1);
}

/// The three steps of "Rotate by hand" in `docs/enrolment.md`, each finished everywhere in turn.
async fn rotate(cluster: &Cluster, nodes: &[Node]) {
    let (old, new) = (cluster.authority(), cluster.dir().join("new-ca"));
    run(peerlot().args(["ca", "init", "--dir"]).arg(&new)).success();
    let (old_public, new_public) = (
        read(old.join("authority.cert")),
        read(new.join("authority.cert")),
    );
    let trust = async |authorities: &str| {
        for node in nodes {
            fs::write(node.dir.join("authority.cert"), authorities).unwrap();
            node.reload().await;
        }
    };

    trust(&(old_public + &new_public)).await;
    for node in nodes {
        renew(&new, node, "node.cert");
        node.reload().await;
    }
    // The manual waits a minute for the new records to spread; a tag shows that they have.
    for node in nodes {
        node.cli(&["tags", "set", "renewed=yes"]).success();
    }
    for node in nodes {
        wait_until("it holds only new records", async || {
            let members = node.client().members().await.unwrap();
            members.iter().all(|peer| peer.tags.contains_key("renewed"))
        })
        .await;
    }
    trust(&new_public).await;
    // Enough for a probe over a link that the last step closed to fail, if it were going to.
    nodes[0].wait_rounds(20).await;
}

#[tokio::test]
async fn an_authority_is_rotated_with_no_failed_or_short_draw() {
    let cluster = Cluster::heavy();
    let nodes = cluster.start_converged(6).await;
    let mut left_behind = cluster.enrol(&[&nodes[0].as_seed()]);
    let old = nodes[0].status().await.authority;

    let draws = Cell::new(0);
    let keep_drawing = async {
        loop {
            for node in &nodes {
                let peers = node.client().peers(5).await.unwrap();
                assert_eq!(peers.len(), 5, "{} drew too few", node.name);
                draws.update(|count| count + 1);
            }
            sleep(Duration::from_millis(5)).await;
        }
    };
    tokio::select! {
        () = rotate(&cluster, &nodes) => {}
        () = keep_drawing => {}
    }
    assert!(draws.get() >= nodes.len());

    for node in &nodes {
        assert_ne!(node.status().await.authority, old);
        // The log has any gap that fell between two draws.
        assert_eq!(node.log_lines(&["peer's record expired"]), 0);
        assert_eq!(node.log_lines(&["peer is unresponsive"]), 0);
    }
    left_behind.start().await;
    wait_until("the old authority is refused", async || {
        let message = left_behind.problem("seeds_failing").await.message;
        message.contains("another cluster")
    })
    .await;
}
