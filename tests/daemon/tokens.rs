//! Enrolling by token, through the real commands.

use std::collections::BTreeSet;
use std::fs;
use std::io::Write;
use std::process::{Child, Stdio};
use std::time::Instant;

use peerlot_client::{Client, Error, Event};
use peerlot_transport::Visit;
use rustix::process::Signal;

use crate::common::{
    Cluster, Node, Process, assert_mentions, converged, in_time, peerlot, run, wait_until,
};

fn spawn_init(node: &Node, token: &str) -> Child {
    let mut init = node.init(&["--token", token]);
    init.stdout(Stdio::null())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap()
}

#[tokio::test]
async fn a_cluster_takes_one_command_a_node_and_a_token_however_it_is_handed_over() {
    let cluster = Cluster::new().with("PEERLOT_LOG__LEVEL", "trace");
    let mut nodes = vec![cluster.start_issuer().await];
    let token = nodes[0].token(&["--uses", "4", "--tag", "zone=a"]);
    let file = cluster.dir().join("token");
    fs::write(&file, format!("{token}\r\n")).unwrap();

    let [by_flag, by_file, by_variable] = [(); 3].map(|()| cluster.blank());
    run(&mut by_flag.init(&["--token", &token, "--tag", "zone=b"])).success();
    run(by_file.init(&["--token-file"]).arg(&file)).success();
    run(by_variable.init(&[]).env("PEERLOT_TOKEN", &token)).success();
    nodes.extend([by_flag, by_file, by_variable]);
    for node in &mut nodes[1..] {
        node.start().await;
    }
    converged(&nodes).await;
    assert_eq!(nodes[0].member("node-2").await.unwrap().tags["zone"], "a");
    assert!(!nodes[1].dir.join("ca").exists());

    // Running the command again is harmless.
    run(&mut nodes[1].init(&["--token", &token])).success();
    let listed = &nodes[0].cli(&["token", "list", "--json"]).json()[0];
    assert_eq!(
        (&listed["used"], &listed["nodes"][1]["name"]),
        (&3.into(), &"node-3".into())
    );
    assert_mentions(
        &nodes[0].cli(&["token", "list"]).success(),
        &["3/4", "node-2, node-3, node-4"],
    );
    for node in &nodes {
        assert!(!node.log().contains(&token[40..60]));
    }
    assert_mentions(
        &nodes[1].cli(&["token", "create"]).failure(1),
        &["not the issuer"],
    );
}

#[tokio::test]
async fn the_tcp_port_makes_no_token() {
    let cluster = Cluster::new();
    let port = cluster.address();
    let cluster = cluster.with("PEERLOT_API__LISTEN", &port.to_string());
    let _issuer = cluster.start_issuer().await;
    let client = Client::connect_tcp(port).await.unwrap();
    let refusal = client.create_token(Default::default()).await;
    assert!(matches!(refusal, Err(Error::NotAllowed(_))));
}

#[tokio::test]
async fn each_bad_token_gets_its_own_message_and_leaves_nothing_behind() {
    let (cluster, elsewhere) = (Cluster::new(), Cluster::new());
    let (mut issuer, foreign) = (cluster.start_issuer().await, elsewhere.start_issuer().await);
    let expired = issuer.token(&["--valid-for", "1s"]);
    let [good, used, revoked] = [(); 3].map(|()| issuer.token(&[]));
    let member = cluster.start_with_token(&used).await;
    issuer.cli(&["token", "revoke", &revoked]).success();
    wait_until("the token expires", async || {
        issuer.cli(&["token", "list"]).success().contains("expired")
    })
    .await;
    let mistyped = format!(
        "{}{}{}",
        &good[..50],
        if &good[50..51] == "a" { "b" } else { "a" },
        &good[51..]
    );
    let (at_foreign, at_member) = (
        format!("--issuer={}", foreign.address),
        format!("--issuer={}", member.address),
    );

    let node = cluster.blank();
    let refusal = |arguments: &[&str]| {
        let complaint = run(node.init(&["--token"]).args(arguments)).failure(1);
        assert!(
            !node.dir.exists() && !complaint.contains(&good[30..50]),
            "{complaint}"
        );
        complaint
    };
    assert_mentions(&refusal(&[&good[..good.len() - 9]]), &["truncated"]);
    assert_mentions(&refusal(&[&mistyped]), &["wrong", "mistyped"]);
    assert_mentions(&refusal(&["secret"]), &["not a token"]);
    assert_mentions(&refusal(&[&expired]), &["has expired"]);
    assert_mentions(&refusal(&[&used]), &["used up"]);
    assert_mentions(&refusal(&[&revoked]), &["revoked"]);
    assert_mentions(&refusal(&[&good, &at_foreign]), &["another cluster"]);
    assert_mentions(&refusal(&[&good, &at_member]), &["no issuer"]);
    assert_eq!(foreign.status().await.counters["certificates_refused"], 0);

    let mut namesake = peerlot();
    namesake.args(["init", "--token", &good, "--name", &member.name, "--dir"]);
    assert_mentions(
        &run(namesake.arg(&node.dir)).failure(1),
        &["has that name", "--replace"],
    );
    issuer.kill();
    assert_mentions(
        &refusal(&[&good]),
        &["cannot reach the issuer", &issuer.address.to_string()],
    );
    fs::remove_dir_all(issuer.dir.join("ca/tokens")).unwrap();
    issuer.start().await;
    assert_mentions(&refusal(&[&good]), &["does not know it"]);
}

#[tokio::test]
async fn a_daemon_waits_for_the_issuer_and_can_be_stopped_meanwhile() {
    let cluster = Cluster::new();
    let mut issuer = cluster.start_issuer().await;
    let token = issuer.token(&["--uses", "2"]);
    issuer.kill();

    let (first, mut second) = (cluster.blank(), cluster.blank());
    let start = |log: &str| {
        Process::spawn(
            &mut first.init(&["--run", "--token", &token]),
            &cluster.dir().join(log),
        )
    };
    let mut waiting = start("stopped");
    // As under systemd: no `init`, and the token in a credential.
    fs::write(cluster.dir().join("peerlot.token"), &token).unwrap();
    second.set("CREDENTIALS_DIRECTORY", cluster.dir().display());
    second.set("PEERLOT_LISTEN", second.address);
    let service = Process::spawn(&mut second.daemon(), &cluster.dir().join("service"));

    waiting.logged("cannot reach the issuer").await;
    waiting.signal(Signal::TERM);
    assert!(waiting.exited().await.success());
    let waiting = start("again");
    service.logged("cannot reach the issuer").await;
    issuer.start().await;
    wait_until("both have joined", async || {
        issuer.member_names().await.len() == 2
    })
    .await;

    // An enrolled folder needs neither the issuer nor a token that works.
    drop((waiting, issuer));
    let mut restarted = first.init(&["--run", "--token-file", "gone"]);
    Process::spawn(&mut restarted, &cluster.dir().join("restarted"))
        .logged("started")
        .await;
}

#[tokio::test]
async fn a_tokens_bound_holds_while_the_issuer_is_killed_again_and_again() {
    let cluster = Cluster::new();
    let mut issuer = cluster.start_issuer().await;
    let token = issuer.token(&["--uses", "12"]);
    let nodes = Vec::from_iter((0..20).map(|_| cluster.blank()));
    let is_enrolled = |node: &&Node| node.dir.join("node.cert").exists();

    let mut children = Vec::new();
    for batch in nodes.chunks(4) {
        let recorded = || issuer.dir.join("ca/issued").read_dir().unwrap().count();
        let before = recorded();
        children.extend(batch.iter().map(|node| spawn_init(node, &token)));
        // Strike in the middle of the writing, without pausing.
        let deadline = Instant::now() + crate::common::PATIENCE;
        while recorded() == before && before <= 12 && Instant::now() < deadline {
            std::thread::yield_now();
        }
        issuer.start().await;
    }
    for child in children {
        child.wait_with_output().unwrap();
    }
    for node in nodes.iter().filter(|node| !is_enrolled(node)) {
        run(&mut node.init(&["--token", &token]));
    }
    assert_eq!(nodes.iter().filter(is_enrolled).count(), 12);
    assert_eq!(
        issuer.cli(&["token", "list", "--json"]).json()[0]["used"],
        12
    );
}

#[tokio::test]
async fn two_hundred_enrol_at_once_and_the_issuers_peers_never_lose_it() {
    let cluster = Cluster::heavy().with("PEERLOT_GOSSIP__INTERVAL", "1s");
    let mut nodes = vec![cluster.start_issuer().await];
    for _ in 0..3 {
        nodes.push(cluster.start_with_token(&nodes[0].token(&[])).await);
    }
    converged(&nodes).await;
    let mut watches = Vec::new();
    for node in &nodes[1..] {
        watches.push(node.client().watch().await.unwrap());
    }

    let token = nodes[0].token(&["--uses", "200"]);
    let init = |number: usize| {
        let mut init = peerlot();
        init.args(["init", "--dir"])
            .arg(cluster.dir().join(format!("crowd/{number}")));
        init
    };
    // Starting a process takes longer than enrolling, so all wait for the token on their input.
    let spawn = |number| {
        let mut init = init(number);
        init.args(["--token-file", "/dev/stdin"])
            .stdin(Stdio::piped());
        init.stdout(Stdio::null())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap()
    };
    let mut crowd = Vec::from_iter((0..200).map(spawn));
    let started = Instant::now();
    for child in &mut crowd {
        child
            .stdin
            .take()
            .unwrap()
            .write_all(token.as_bytes())
            .unwrap();
    }
    for child in crowd {
        let output = child.wait_with_output().unwrap();
        assert!(output.status.success(), "{output:?}");
    }
    println!("200 nodes enrolled in {:.1?}", started.elapsed());
    assert_mentions(
        &run(init(200).args(["--token", &token])).failure(1),
        &["used up"],
    );

    let listed = nodes[0].cli(&["ca", "list", "--json"]).json();
    let names = listed
        .as_array()
        .unwrap()
        .iter()
        .map(|it| it["name"].as_str().unwrap());
    assert_eq!(BTreeSet::from_iter(names).len(), 204);
    // The tag marks the end of what the peers saw meanwhile.
    nodes[0].cli(&["tags", "set", "done=yes"]).success();
    for mut watch in watches {
        loop {
            let event = in_time("the tag", watch.receive()).await.unwrap().unwrap();
            let Event::Change(change) = event else {
                continue;
            };
            let peer = change.peer.unwrap();
            assert!(
                change.served || peer.name != nodes[0].name,
                "the issuer was lost"
            );
            if peer.tags.contains_key("done") {
                break;
            }
        }
    }
}

#[tokio::test]
async fn strangers_are_refused_and_then_limited_while_gossip_goes_on() {
    let cluster = Cluster::new();
    let issuer = cluster.start_issuer().await;
    let member = cluster.start_with_token(&issuer.token(&[])).await;
    let nodes = [issuer, member];
    converged(&nodes).await;
    let (address, lines) = (nodes[0].address, nodes[0].log().lines().count());

    let mut strangers = tokio::task::JoinSet::new();
    for _ in 0..32 {
        strangers.spawn(async move {
            for _ in 0..200 {
                let Ok(visit) = Visit::from_new_socket(address).await else {
                    return true;
                };
                let _ = visit.send(b"no request").await;
                // The greeting, and a refusal.
                let _ = (visit.receive().await, visit.receive().await);
            }
            false
        });
    }
    assert!(
        strangers.join_all().await.contains(&true),
        "nobody was turned away"
    );
    assert!(
        nodes[0].log().lines().count() <= lines + 5,
        "the log was flooded"
    );
    converged(&nodes).await;
    cluster.start_with_token(&nodes[0].token(&[])).await;
}

#[tokio::test]
async fn a_host_is_replaced_in_one_step_and_a_tokens_nodes_are_revoked_with_it() {
    let cluster = Cluster::new();
    let issuer = cluster.start_issuer().await;
    let token = issuer.token(&["--max-valid", "2", "--tag", "role=db"]);
    let (old, other) = (
        cluster.start_with_token(&token).await,
        cluster.start_with_token(&token).await,
    );
    assert_mentions(
        &run(&mut cluster.blank().init(&["--token", &token])).failure(1),
        &["is full"],
    );

    let replacing = issuer.token(&["--replace", &old.id().await[..8]]);
    old.problem("revoked").await;
    let mut new = cluster.blank();
    let mut init = peerlot();
    init.args([
        "init",
        "--token",
        &replacing,
        "--listen",
        &new.address.to_string(),
        "--dir",
    ]);
    run(init.arg(&new.dir)).success();
    new.name.clone_from(&old.name);
    new.start().await;
    assert_eq!(new.status().await.node.unwrap().tags["role"], "db");

    let id = issuer.cli(&["token", "list", "--json"]).json();
    let lasting = id
        .as_array()
        .unwrap()
        .iter()
        .find(|it| it["max_valid"] == 2)
        .unwrap();
    issuer
        .cli(&[
            "token",
            "revoke",
            lasting["id"].as_str().unwrap(),
            "--nodes",
        ])
        .success();
    other.problem("revoked").await;
    let nodes = [issuer, new];
    converged(&nodes).await;

    // By name alone, and with the issuer's folder in place of the authority's.
    nodes[0].cli(&["ca", "revoke", &old.name]).success();
    converged(&nodes[..1]).await;
    let listed = run(peerlot().args(["ca", "list", "--dir"]).arg(&nodes[0].dir)).success();
    assert_eq!(listed.matches("revoked").count(), 3, "{listed}");
}
