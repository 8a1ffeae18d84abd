//! `peerlot audit`: of one daemon, of several, and of saved outputs.

use std::fs;
use std::path::Path;

use serde_json::{Value, json};

use crate::common::{Cluster, Node, Outcome, assert_mentions, peerlot, run, wait_until};

/// Written by release 0.1, from a testnet in which the nodes named `liar-N` flooded.
const SAVED: &str = include_str!("../fixtures/v1/audit.json");

fn audit_of(sources: &[&Path], flags: &[&str]) -> Outcome {
    run(peerlot().arg("audit").args(sources).args(flags))
}

fn audit_of_bytes(bytes: impl AsRef<[u8]>) -> Outcome {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("saved.json");
    fs::write(&path, bytes).unwrap();
    audit_of(&[&path], &[])
}

fn edited(pointer: &str, value: Value) -> String {
    let mut audit: Value = serde_json::from_str(SAVED).unwrap();
    *audit.pointer_mut(pointer).unwrap() = value;
    audit.to_string()
}

fn list(value: &Value) -> &[Value] {
    value.as_array().unwrap()
}

async fn has_heard(node: &Node, records: u64) {
    let heard = async || node.client().audit().await.unwrap().findings.unwrap().heard;
    wait_until("gossip arrives", async || heard().await >= records).await;
}

#[tokio::test]
async fn an_honest_cluster_shows_its_members_and_accuses_no_one() {
    let nodes = Cluster::new().start_converged(3).await;
    has_heard(&nodes[0], 6).await;
    let text = nodes[0].cli(&["audit"]).success();
    assert_mentions(&text, &["No alarm is up", "node-2", "node-3", "QUANTILE"]);

    let audit = nodes[0].cli(&["audit", "--json"]).json();
    assert_eq!(audit["nodes"][0]["node"]["id"], nodes[0].id().await);
    assert_eq!(audit["findings"]["suspects"], json!([]));
    let shares = list(&audit["findings"]["ids"]).iter();
    let total: f64 = shares
        .map(|id| id["share"]["estimate"].as_f64().unwrap())
        .sum();
    assert!((total - 1.0).abs() < 1e-9, "{total}");
}

#[tokio::test]
async fn a_lone_node_says_that_it_has_heard_nothing() {
    let node = Cluster::new().start(&[]).await;
    assert_mentions(&node.cli(&["audit"]).success(), &["No gossip"]);
}

#[tokio::test]
async fn sockets_and_saved_outputs_pool_and_no_node_counts_twice() {
    let cluster = Cluster::new();
    let nodes = cluster.start_converged(3).await;
    for node in &nodes {
        has_heard(node, 4).await;
    }
    let saved = cluster.dir().join("saved.json");
    fs::write(&saved, nodes[0].cli(&["audit", "--json"]).success()).unwrap();
    let (second, third) = (nodes[1].socket(), nodes[2].socket());
    let flags = ["--json", "--socket", third.to_str().unwrap()];
    let outcome = audit_of(&[&saved, &second, &saved], &flags);
    assert_mentions(&outcome.stderr, &["node-1", "more than once"]);

    let pooled = outcome.json();
    let lengths = list(&pooled["nodes"])
        .iter()
        .map(|node| node["window_length"].as_u64().unwrap());
    assert_eq!(lengths.len(), 3);
    assert_eq!(pooled["findings"]["heard"], lengths.sum::<u64>());
    // No node hears its own id, so only the union lists all three.
    assert_eq!(list(&pooled["findings"]["ids"]).len(), 3);
}

#[test]
fn a_saved_audit_leads_to_the_liars_whether_shown_or_estimated_afresh() {
    let path = Path::new(concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/tests/fixtures/v1/audit.json"
    ));
    for sources in [&[path][..], &[path, path]] {
        let audit = audit_of(sources, &["--json"]).json();
        let suspects = list(&audit["findings"]["suspects"]);
        let text = audit_of(sources, &[]).success();
        assert!(!suspects.is_empty());
        for suspect in suspects {
            assert!(
                suspect["member"]["name"]
                    .as_str()
                    .unwrap()
                    .starts_with("liar-")
            );
            assert_mentions(
                &text,
                &["RAISED", suspect["member"]["id"].as_str().unwrap()],
            );
        }
    }
}

#[test]
fn a_saved_audit_reads_the_same_as_windows_saves_it() {
    let expected = audit_of_bytes(SAVED).success();
    let marked = format!("\u{feff}{}", SAVED.replace('\n', "\r\n"));
    let wide: Vec<u8> = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(audit_of_bytes(&marked).success(), expected);
    assert_eq!(audit_of_bytes(wide).success(), expected);
}

#[test]
fn audits_joined_in_one_file_pool_as_separate_files_do() {
    let other = edited("/nodes/0/node/id", json!("ab".repeat(32)));
    let dir = tempfile::tempdir().unwrap();
    let (first, second) = (dir.path().join("a"), dir.path().join("b"));
    fs::write(&first, SAVED).unwrap();
    fs::write(&second, &other).unwrap();
    let expected = audit_of(&[&first, &second], &[]).success();
    assert_ne!(expected, audit_of_bytes(SAVED).success());
    for joined in [
        format!("{SAVED}{other}"),
        format!("\u{feff}{SAVED}\n\u{feff}{other}\n"),
        format!("# host a\n{SAVED}\n# host b\n{other}"),
        format!("```json\n{SAVED}\n// host b\n{other}\n```"),
        format!("[{SAVED}, {other}]"),
    ] {
        assert_eq!(audit_of_bytes(joined).success(), expected);
    }
}

#[test]
fn a_name_in_a_saved_audit_cannot_act_on_the_terminal() {
    let text = audit_of_bytes(edited(
        "/findings/suspects/0/member/name",
        json!("\u{1b}[2J"),
    ))
    .success();
    assert!(
        text.contains(r"\u{1b}[2J") && !text.contains('\u{1b}'),
        "{text:?}"
    );
}

#[test]
fn a_file_that_is_no_audit_is_refused_by_name_and_cause() {
    for (content, cause) in [
        (String::new(), "empty"),
        ("NODE  ALARM".to_owned(), "peerlot audit --json"),
        (SAVED[..SAVED.len() / 2].to_owned(), "EOF"),
        (edited("/version", json!(2)), "version 2"),
        (edited("/nodes", json!([])), "no nodes"),
        (
            edited("/nodes/0/window/0/probability", json!(0)),
            "probability",
        ),
        (
            edited("/nodes/0/window/0/id", json!("ééééééééé")),
            "16 hex digits",
        ),
        (
            edited("/nodes/0/tallies/0/loud", json!(u32::MAX)),
            "loud records",
        ),
    ] {
        assert_mentions(&audit_of_bytes(content).failure(1), &["saved.json", cause]);
    }
    let dir = tempfile::tempdir().unwrap();
    let missing = audit_of(&[&dir.path().join("gone.json")], &[]);
    assert_mentions(&missing.failure(1), &["gone.json", "No such file"]);
}
