//! The commands that talk to a daemon, as a person or a script uses them.

use std::fs;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::common::{Cluster, Process, assert_mentions, converged, peerlot, run, wait_until};

#[test]
fn with_no_daemon_each_command_names_the_socket_and_says_what_to_do() {
    let dir = tempfile::tempdir().unwrap();
    let socket = dir.path().join("api.sock");
    let socket = socket.to_str().unwrap();
    for command in [
        "peers",
        "members",
        "status",
        "watch",
        "leave",
        "tags",
        "join localhost",
    ] {
        let outcome = run(peerlot()
            .args(command.split(' '))
            .args(["--socket", socket]));
        assert_eq!(outcome.stdout, "");
        assert_mentions(&outcome.failure(1), &[socket, "peerlot run"]);
    }
}

#[test]
fn wrong_usage_exits_with_two_and_names_the_mistake() {
    let dir = tempfile::tempdir().unwrap();
    for (command, mistake) in [
        ("peer", "peers"),
        ("peers -n 0", "--count"),
        ("peers -n many", "many"),
        ("peers --tag zone", "KEY=VALUE"),
        ("peers --tag zone=a --tag zone=b", "two different values"),
        ("status --socket a --config b", "cannot be used with"),
        ("tags set", "KEY=VALUE"),
        ("testnet --nodes 0", "--nodes"),
        ("testnet --for soon", "soon"),
    ] {
        let mut peerlot = peerlot();
        peerlot.current_dir(&dir).env("PEERLOT_SOCKET", "api.sock");
        let complaint = run(peerlot.args(command.split(' '))).failure(2);
        assert_mentions(&complaint, &[mistake]);
    }
}

#[test]
fn completions_and_manual_pages_cover_the_visible_commands() {
    for shell in ["bash", "zsh", "fish"] {
        let script = run(peerlot().args(["completions", shell])).success();
        assert_mentions(&script, &["members", "socket"]);
        assert!(!script.contains("manpages"));
    }
    let dir = tempfile::tempdir().unwrap();
    run(peerlot().arg("manpages").arg(dir.path())).success();
    let page = |name| fs::read_to_string(dir.path().join(name)).unwrap();
    assert_mentions(&page("peerlot.1"), &["testnet"]);
    assert_mentions(&page("peerlot-tags-set.1"), &["KEY=VALUE"]);
}

#[test]
fn a_reader_that_has_gone_is_not_an_error() {
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let outcome = run(peerlot().args(["completions", "bash"]).stdout(writer));
    assert_eq!((outcome.code, &*outcome.stderr), (Some(0), ""));
}

#[tokio::test]
async fn peers_members_and_status_print_tables_or_json() {
    let cluster = Cluster::new();
    let first = cluster.start(&[]).await;
    let second = cluster.start(&[&first.as_seed(), "--tag=zone=b"]).await;
    let nodes = [first, second];
    converged(&nodes).await;
    let [first, second] = &nodes;
    let (id, address) = (second.id().await, second.address.to_string());

    let listed =
        json!([{"id": id, "name": "node-2", "addresses": [address], "tags": {"zone": "b"}}]);
    assert_eq!(first.cli(&["members", "--json"]).json(), listed);
    let mut drawn = listed.clone();
    drawn[0]["inclusion_probability"] = json!(1.0);
    assert_eq!(first.cli(&["peers", "-n", "5", "--json"]).json(), drawn);
    assert_eq!(
        first.cli(&["peers", "--tag=zone=c", "--json"]).json(),
        json!([])
    );
    assert_eq!(first.cli(&["peers", "--exclude", &id]).success(), "");

    let table = first.cli(&["members"]).success();
    let [heading, row] = table.lines().collect::<Vec<_>>()[..] else {
        panic!("{table}");
    };
    assert_eq!(row, format!("{}  node-2  {address}  zone=b", &id[..8]));
    assert_eq!(heading.find("TAGS"), row.find("zone=b"));

    let status = second.cli(&["status", "--json"]).json();
    for (field, expected) in [
        ("id", json!(id)),
        ("name", json!("node-2")),
        ("addresses", json!([address])),
        ("held", json!(1)),
        ("alarm", json!(false)),
        ("health", json!("ok")),
    ] {
        assert_eq!(status[field], expected, "{field}");
    }
    assert!(status["population"].is_u64() && status["divergence_bits"].is_f64());
    assert!(status["refusals"]["bad_signature"].is_u64());
    assert_mentions(
        &second.cli(&["status"]).success(),
        &["is healthy", "1 held"],
    );
}

#[tokio::test]
async fn a_first_node_passes_the_health_check_while_alone() {
    let node = Cluster::new().start(&[]).await;
    assert_mentions(&node.cli(&["status", "--check"]).success(), &["no peers"]);
}

#[tokio::test]
async fn a_flag_names_the_daemon_before_a_variable_does() {
    let cluster = Cluster::new();
    let (first, second) = (cluster.start(&[]).await, cluster.start(&[]).await);
    let status = ["status", "--json"];
    let name = |command: &mut _| run(command).json()["name"].clone();

    assert_eq!(
        name(peerlot().args(status).env("PEERLOT_SOCKET", first.socket())),
        "node-1"
    );
    assert_eq!(
        name(peerlot().args(status).env("PEERLOT_CONFIG", first.config())),
        "node-1"
    );
    assert_eq!(
        name(
            second
                .command(&status)
                .env("PEERLOT_SOCKET", first.socket())
        ),
        "node-2"
    );
}

#[tokio::test]
async fn watch_prints_each_change_as_it_happens_and_ends_with_the_daemon() {
    let cluster = Cluster::new();
    let mut node = cluster.start(&[]).await;
    let spawn = |arguments, log| Process::spawn(&mut node.command(arguments), &node.dir.join(log));
    let (mut text, json) = (
        spawn(&["watch"], "text"),
        spawn(&["watch", "--json"], "json"),
    );
    text.logged("peers held: 0").await;
    json.logged("snapshot").await;

    let other = cluster.start(&[&node.as_seed()]).await;
    text.logged("added").await;
    other.client().leave().await.unwrap();
    text.logged("left").await;
    let log = json.logged("\"left\"").await;
    let added: Value = serde_json::from_str(log.lines().nth(1).unwrap()).unwrap();
    assert_eq!(
        (&added["reason"], &added["served"]),
        (&json!("added"), &json!(true))
    );
    assert_eq!(added["peer"]["name"], "node-2");

    node.process().signal(Signal::TERM);
    assert_eq!(text.exited().await.code(), Some(0));
}

#[tokio::test]
async fn a_nodes_folder_does_for_its_settings_and_a_short_id_for_a_whole_one() {
    let cluster = Cluster::new();
    let nodes = cluster.start_converged(3).await;
    let in_dir = |line: &str| {
        run(peerlot()
            .args(line.split(' '))
            .arg("--dir")
            .arg(&nodes[0].dir))
    };
    for command in ["check", "status", "members", "audit", "tags set a=b"] {
        in_dir(command).success();
    }
    let short = &nodes[1].id().await[..8];
    let only = |flags: String| {
        let drawn = in_dir(&format!("peers -n 2 --json {flags}")).json();
        assert_eq!(drawn.as_array().unwrap().len(), 1);
        drawn[0]["name"].clone()
    };
    assert_eq!(only(format!("--exclude {short}")), nodes[2].name);
    assert_eq!(only(format!("--peer-weight {short}=1")), nodes[1].name);
}

#[tokio::test]
async fn the_daemon_starts_beside_a_kubernetes_service_and_logs_its_warnings() {
    let cluster = Cluster::new()
        .with("PEERLOT_SERVICE_HOST", "127.0.0.1")
        .with("PEERLOT_COLOUR", "red");
    let node = cluster.start(&[]).await;
    wait_until("it warns", async || {
        node.log_lines(&["WARN", "PEERLOT_COLOUR"]) == 1
    })
    .await;
    assert_eq!(node.log_lines(&["PEERLOT_SERVICE_HOST"]), 0);
}
