//! Certificates that renew themselves, and looking after the issuer that renews them.

use std::fs;
use std::time::{SystemTime, UNIX_EPOCH};

use peerlot_client::{Event, Subscription};

use crate::common::{Cluster, Node, assert_mentions, converged, in_time, peerlot, run, wait_until};

/// A renewal every 4 s, with 8 s to spare on a busy machine.
fn short_lived() -> Cluster {
    Cluster::new().with("PEERLOT_ISSUER__CERTIFICATE_LIFE", "12s")
}

async fn start_three(cluster: &Cluster) -> Vec<Node> {
    let mut nodes = vec![cluster.start_issuer().await];
    let token = nodes[0].token(&["--uses", "2"]);
    for _ in 0..2 {
        nodes.push(cluster.start_with_token(&token).await);
    }
    converged(&nodes).await;
    nodes
}

async fn expiry(node: &Node) -> u64 {
    node.status().await.certificate_expires
}

async fn clock_passes(time: u64) {
    let now = || {
        SystemTime::now()
            .duration_since(UNIX_EPOCH)
            .unwrap()
            .as_secs()
    };
    wait_until("that time has come", async || now() > time).await;
}

async fn renews(node: &Node) {
    let before = expiry(node).await;
    wait_until(&format!("{} renews", node.name), async || {
        expiry(node).await != before
    })
    .await;
}

/// Fails if a peer has left the draws since `watch` began. Slow probes are another matter.
async fn assert_none_dropped(mut watch: Subscription<Event>, marker: &Node) {
    marker.cli(&["tags", "set", "done=yes"]).success();
    loop {
        let event = in_time("the tag", watch.receive()).await.unwrap().unwrap();
        let Event::Change(change) = event else {
            continue;
        };
        let is_slow = change.reason() == peerlot_client::ChangeReason::Unresponsive;
        assert!(change.served || is_slow, "{change:?}");
        if change.peer.unwrap().tags.contains_key("done") {
            return;
        }
    }
}

fn set_in_file(node: &Node, line: &str) {
    let text = fs::read_to_string(node.config()).unwrap();
    fs::write(node.config(), format!("{line}\n{text}")).unwrap();
}

#[tokio::test]
async fn nodes_outlive_their_certificates_and_no_draw_notices() {
    let cluster = short_lived();
    let mut nodes = start_three(&cluster).await;
    let (watch, id) = (
        nodes[1].client().watch().await.unwrap(),
        nodes[2].id().await,
    );
    clock_passes(expiry(&nodes[2]).await + 4).await;
    assert_none_dropped(watch, &nodes[2]).await;

    // The new certificate is on disk.
    nodes[0].kill();
    nodes[2].cli(&["check"]).success();
    nodes[2].start().await;
    assert_eq!(nodes[2].id().await, id);
}

#[tokio::test]
async fn a_certificate_that_cannot_be_replaced_is_renewed_into_the_state_folder() {
    let cluster = short_lived();
    let issuer = cluster.start_issuer().await;
    let mut node = cluster.blank();
    run(&mut node.init(&["--token", &issuer.token(&[])])).success();
    // Root can write any file, but the daemon never overwrites a key.
    let both = ["node.key", "node.cert"]
        .map(|name| fs::read_to_string(node.dir.join(name)).unwrap())
        .concat();
    fs::write(node.dir.join("node.cert"), &both).unwrap();
    node.start().await;
    clock_passes(expiry(&node).await).await;
    node.wait_until_well().await;

    drop(issuer);
    node.cli(&["check"]).success();
    assert_eq!(
        fs::read_to_string(node.dir.join("node.cert")).unwrap(),
        both
    );
}

#[tokio::test]
async fn a_cluster_warns_without_its_issuer_and_recovers_even_after_all_has_expired() {
    let cluster = short_lived();
    let mut nodes = start_three(&cluster).await;
    renews(&nodes[1]).await;
    nodes[0].kill();
    nodes[2].kill();
    let problem = nodes[1].problem("renewal_failing").await;
    assert_mentions(&problem.message, &["issuer", &nodes[0].address.to_string()]);

    nodes[1].problem("certificate_expired").await;
    clock_passes(expiry(&nodes[1]).await + 5).await;
    nodes[2].start().await;
    nodes[0].start().await;
    converged(&nodes).await;
    nodes[1].wait_until_well().await;
}

#[tokio::test]
async fn a_revoked_node_cannot_renew_and_one_past_the_grace_needs_a_token() {
    let cluster = Cluster::new().with("PEERLOT_ISSUER__GRACE", "0s");
    let issuer = cluster.start_issuer().await;
    let brief = issuer.token(&["--uses", "2", "--certificate-life", "3s"]);
    let [mut revoked, mut late] = [cluster.blank(), cluster.blank()];
    for node in [&revoked, &late] {
        run(&mut node.init(&["--token", &brief])).success();
    }
    run(peerlot()
        .args(["ca", "revoke", &revoked.name, "--dir"])
        .arg(&issuer.dir))
    .success();
    wait_until("it has expired", async || {
        late.cli(&["check"]).code == Some(1)
    })
    .await;
    for (node, cause) in [(&mut revoked, "revoked"), (&mut late, "grace")] {
        node.start().await;
        assert_mentions(&node.problem("renewal_failing").await.message, &[cause]);
    }

    let id = late.id().await;
    run(&mut late.init(&["--token", &issuer.token(&[])])).success();
    late.reload().await;
    assert_eq!(late.id().await, id);
    converged(&[issuer, late]).await;
}

#[tokio::test]
async fn the_issuer_moves_to_another_member_with_its_folder_and_is_found_there() {
    let cluster = Cluster::new().with("PEERLOT_ISSUER__CERTIFICATE_LIFE", "30s");
    let mut nodes = start_three(&cluster).await;
    let token = nodes[0].token(&[]);
    let mut old = nodes.remove(0);
    old.kill();
    fs::rename(old.dir.join("ca"), nodes[0].dir.join("ca")).unwrap();
    set_in_file(&nodes[0], "ca_dir = 'ca'");
    nodes[0].start().await;

    renews(&nodes[1]).await;
    let moved = format!("--issuer={}", nodes[0].address);
    run(&mut cluster.blank().init(&["--token", &token, &moved])).success();
}

#[tokio::test]
async fn an_offline_cluster_comes_to_renew_with_two_settings() {
    let cluster = short_lived();
    let mut nodes = cluster.start_converged(3).await;
    let two_years = expiry(&nodes[1]).await;
    set_in_file(&nodes[0], &format!("ca_dir = {:?}", cluster.authority()));
    nodes[0].start().await;
    set_in_file(&nodes[1], &format!("renew_from = '{}'", nodes[0].address));
    nodes[1].reload().await;
    wait_until("it renews", async || expiry(&nodes[1]).await < two_years).await;

    // Fixed tags now travel by themselves.
    let mut issue = peerlot();
    issue.args(["ca", "issue", &nodes[1].name, "--tag", "role=db", "--dir"]);
    run(issue.arg(cluster.authority())).success();
    nodes.push(cluster.start_with_token(&nodes[0].token(&[])).await);
    converged(&nodes).await;
    wait_until("the node that never renews sees the tag", async || {
        nodes[2]
            .member(&nodes[1].name)
            .await
            .is_some_and(|it| it.tags.contains_key("role"))
    })
    .await;
}

#[tokio::test]
async fn the_authority_rotates_with_no_visit_to_a_host_and_no_draw_notices() {
    let cluster = short_lived();
    let mut nodes = start_three(&cluster).await;
    let token = nodes[0].token(&["--max-valid", "2"]);
    let mut absent = cluster.blank();
    run(&mut absent.init(&["--token", &token])).success();
    let watch = nodes[1].client().watch().await.unwrap();

    let new = nodes[0].cli(&["ca", "rotate", "--json"]).json()["authority"].clone();
    assert_ne!(new, nodes[1].status().await.authority);
    for node in &nodes {
        wait_until("it trusts only the new authority", async || {
            let checked = node.cli(&["check"]).stdout;
            checked.matches("\nauthority").count() == 1 && checked.contains(new.as_str().unwrap())
        })
        .await;
    }
    assert_none_dropped(watch, &nodes[2]).await;

    // A node that missed it all, and a token from before it.
    absent.start().await;
    nodes.extend([absent, cluster.start_with_token(&token).await]);
    converged(&nodes).await;
    assert_eq!(new, nodes[3].status().await.authority);
}

#[tokio::test]
async fn an_offline_host_is_replaced_in_one_step() {
    let cluster = Cluster::new();
    let nodes = cluster.start_converged(2).await;
    let (name, mut rebuilt) = (&nodes[1].name, cluster.blank());
    let issue = |arguments: &[&str]| {
        let mut issue = peerlot();
        issue
            .current_dir(cluster.dir())
            .args(["ca", "issue", "--dir", "ca", "--out", "host.cert"]);
        run(issue.args(arguments))
    };
    issue(&[name, "--tag", "role=db"]).success();
    let mut keygen = peerlot();
    keygen.args([
        "keygen",
        &nodes[0].as_seed(),
        "--listen",
        &rebuilt.address.to_string(),
        "--dir",
    ]);
    let id = run(keygen.arg(&rebuilt.dir)).success();

    assert_mentions(
        &issue(&[id.trim(), "--name", name]).failure(1),
        &["--replace"],
    );
    issue(&[id.trim(), "--name", name, "--replace"]).success();
    fs::copy(
        cluster.dir().join("host.cert"),
        rebuilt.dir.join("node.cert"),
    )
    .unwrap();
    rebuilt.start().await;
    nodes[1].problem("revoked").await;
    wait_until("the name means the new key", async || {
        let members = nodes[0].client().members().await.unwrap();
        matches!(&members[..], [only] if only.id == id.trim() && only.tags["role"] == "db")
    })
    .await;
}
