//! `watch --exec`, and the handler among the examples.

use std::fs;
use std::path::Path;
use std::process::Command;

use rustix::process::Signal;
use serde_json::Value;

use crate::common::{Cluster, Node, Process, assert_mentions, converged, run, wait_until};

/// Appends its input to `runs`.
const RECORD: &str = "cat >>runs";
const HOSTILE: &str = "x; } $(touch pwned) `touch pwned` '\" server evil:1; #";

/// A watch whose handler runs in the cluster's folder.
fn watch(cluster: &Cluster, node: &Node, handler: &str, arguments: &[&str]) -> Process {
    let mut command = node.command(&["watch", "--exec", handler]);
    command.args(arguments).current_dir(cluster.dir());
    Process::spawn(&mut command, &cluster.dir().join("watch.log"))
}

fn read(cluster: &Cluster, file: &str) -> String {
    fs::read_to_string(cluster.dir().join(file)).unwrap_or_default()
}

/// The input of each run that has been recorded whole.
fn runs(cluster: &Cluster) -> Vec<Value> {
    let text = read(cluster, "runs");
    let values = serde_json::Deserializer::from_str(&text).into_iter();
    values.map_while(Result::ok).collect()
}

async fn wait_for_run(cluster: &Cluster, is_it: impl Fn(&Value) -> bool) {
    let has_run = async || runs(cluster).last().is_some_and(&is_it);
    wait_until("the handler has run", has_run).await;
}

fn set_tag(node: &Node, tag: &str) {
    node.cli(&["tags", "set", tag]).success();
}

#[tokio::test]
async fn a_handler_runs_only_for_real_changes_before_and_after_the_daemons_restart() {
    let cluster = Cluster::new();
    let mut nodes = cluster.start_converged(3).await;
    set_tag(&nodes[1], "role=web");
    let mut late = cluster.enrol(&[&nodes[1].as_seed()]);
    let watcher = watch(&cluster, &late, RECORD, &["--tag", "role=web"]);
    watcher.logged("no peerlot daemon is listening").await;
    late.start().await;
    wait_for_run(&cluster, |_| true).await;
    let listed = late.cli(&["members", "--tag", "role=web", "--json"]).json();
    assert_eq!(listed[0]["name"], "node-2");

    set_tag(&nodes[2], "role=db");
    late.start().await;
    nodes.push(late);
    converged(&nodes).await;
    let is_back = async || watcher.log().matches("the node is ready").count() >= 2;
    wait_until("the watch is back", is_back).await;
    set_tag(&nodes[1], &format!("note={HOSTILE}"));
    wait_for_run(&cluster, |peers| peers[0]["tags"]["note"] == HOSTILE).await;
    assert_eq!(runs(&cluster).len(), 2);
    assert_eq!(runs(&cluster)[0], listed);
    assert!(!cluster.dir().join("pwned").exists());
}

#[tokio::test]
async fn changes_during_a_run_are_gathered_into_one_more() {
    let cluster = Cluster::new();
    let nodes = cluster.start_converged(2).await;
    let handler = format!("{RECORD}; until [ -e go ] || [ ! -e runs ]; do sleep 0.05; done");
    let _watcher = watch(&cluster, &nodes[0], &handler, &[]);
    wait_for_run(&cluster, |_| true).await;
    for step in ["1", "2", "3"] {
        set_tag(&nodes[1], &format!("step={step}"));
        wait_until("the tag has spread", async || {
            let peer = nodes[0].member("node-2").await;
            peer.is_some_and(|it| it.tags.get("step").is_some_and(|it| it == step))
        })
        .await;
    }
    nodes[0].wait_rounds(10).await;
    assert_eq!(runs(&cluster).len(), 1);

    fs::write(cluster.dir().join("go"), "").unwrap();
    wait_for_run(&cluster, |peers| peers[0]["tags"]["step"] == "3").await;
    assert_eq!(runs(&cluster).len(), 2);
}

#[tokio::test]
async fn a_handler_that_fails_is_reported_and_run_again() {
    let cluster = Cluster::new();
    let node = cluster.start(&[]).await;
    let handler = format!("[ -e tried ] || {{ touch tried; exit 3; }}; {RECORD}");
    let watcher = watch(&cluster, &node, &handler, &[]);
    wait_for_run(&cluster, |peers| peers.as_array().unwrap().is_empty()).await;
    assert_mentions(&watcher.log(), &["handler failed", "3", "again in 1s"]);

    let refused = node.cli(&["watch", "--service", "no such", "--exec", "true"]);
    assert_mentions(&refused.failure(1), &["no such"]);
}

#[tokio::test]
async fn a_signal_ends_the_watch_and_all_that_a_stubborn_handler_started() {
    let cluster = Cluster::new();
    let node = cluster.start(&[]).await;
    for (signal, trap) in [(Signal::TERM, "trap '' TERM;"), (Signal::INT, "")] {
        let _ = fs::remove_file(cluster.dir().join("pid"));
        let handler = format!("{trap} sleep 200 & echo $! >pid; wait");
        let mut watcher = watch(&cluster, &node, &handler, &[]);
        let has_started = async || read(&cluster, "pid").ends_with('\n');
        wait_until("the handler runs", has_started).await;
        let state = format!("/proc/{}/stat", read(&cluster, "pid").trim());
        let is_running = || fs::read_to_string(&state).is_ok_and(|it| !it.contains(") Z "));
        assert!(is_running());

        watcher.signal(signal);
        assert_eq!(watcher.exited().await.code(), Some(0));
        wait_until("the handler has ended", async || !is_running()).await;
    }
}

#[tokio::test]
#[ignore = "needs jq"]
async fn the_nginx_example_writes_endpoints_and_nothing_that_a_peer_says() {
    let example = Path::new(env!("CARGO_MANIFEST_DIR")).join("docs/examples/nginx-upstream");
    let cluster = Cluster::new();
    let node = cluster.start(&[]).await;
    let mut hostile = cluster.blank();
    hostile.name = HOSTILE.to_owned();
    let mut init = hostile.init(&[&node.as_seed()]);
    run(init.arg("--ca").arg(cluster.authority())).success();
    hostile.start().await;
    set_tag(&hostile, &format!("endpoints={HOSTILE}"));

    let handler = format!("'{}' web web.conf", example.display());
    let _watcher = watch(&cluster, &node, &handler, &["--service", "web"]);
    let upstream = |server: &str| format!("upstream web {{\n    server {server};\n}}\n");
    let wait_for = async |server: &str| {
        let is_written = async || read(&cluster, "web.conf") == upstream(server);
        wait_until(&format!("the server is {server}"), is_written).await;
    };
    wait_for("127.0.0.1:1 down").await;
    let mut register = hostile.command(&["register", "web", "8080"]);
    let lease = Process::spawn(&mut register, &cluster.dir().join("register.log"));
    wait_for(&format!("{}:8080", hostile.address.ip())).await;
    drop(lease);
    wait_for("127.0.0.1:1 down").await;
    assert!(!cluster.dir().join("pwned").exists());

    let (input, output) = (cluster.dir().join("input"), cluster.dir().join("web.conf"));
    for bad in [
        "",
        r#"[{"name": "no endpoints"}]"#,
        r#"[{"endpoints": ["127.0.0.1:80; include evil"]}]"#,
        r#"[{"endpoints": ["127.0.0.1:80\n"]}]"#,
    ] {
        fs::write(&input, bad).unwrap();
        let mut command = Command::new(&example);
        command.arg("web").arg(&output);
        let outcome = run(command.stdin(fs::File::open(&input).unwrap()));
        assert_ne!(outcome.code, Some(0), "{bad}");
        assert_eq!(read(&cluster, "web.conf"), upstream("127.0.0.1:1 down"));
    }
}
