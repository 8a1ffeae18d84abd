//! Lists that can be trusted: `--require-healthy`, `--all` and `--service`.

use std::time::Duration;

use bytes::Bytes;
use hyper::{HeaderMap, Response};
use peerlot_client::{Client, Draw, Error, Event, Peer, Selection};
use rustix::process::Signal;
use serde_json::{Value, json};
use tokio::net::UnixListener;

use crate::common::{
    Cluster, Node, Process, assert_mentions, converged, eventually, in_time, run, wait_until,
};

/// The guarded list, unless it is refused.
async fn guarded(node: &Node) -> Option<Vec<Peer>> {
    let selection = Selection::new().require_healthy();
    match node.client().members_of(selection).await {
        Err(Error::Unhealthy(_)) => None,
        listed => Some(listed.unwrap()),
    }
}

async fn first_guarded(node: &Node) -> Vec<Peer> {
    eventually("the node is ready", async || guarded(node).await).await
}

#[tokio::test]
async fn a_cluster_of_one_is_truly_empty_and_a_node_that_cannot_join_is_not() {
    let cluster = Cluster::new();
    let alone = cluster.start(&[]).await;
    let listed = alone.cli(&["members", "--require-healthy", "--json"]);
    assert_eq!(listed.json(), json!([]));

    let mut own_seed = cluster.enrol(&[]);
    own_seed.set("PEERLOT_SEEDS", own_seed.address);
    own_seed.start().await;
    assert_eq!(first_guarded(&own_seed).await, []);

    let lost = (cluster.start(&[&format!("--seed={}", cluster.address())])).await;
    assert_eq!(guarded(&lost).await, None);
    lost.problem("seeds_failing").await;
    assert_eq!(lost.cli(&["members", "--json"]).json(), json!([]));
    for command in ["peers", "members", "watch"] {
        let outcome = lost.cli(&[command, "--require-healthy", "--json"]);
        assert_eq!(outcome.stdout, "");
        assert_mentions(&outcome.failure(1), &["is failing", "the seeds fail"]);
    }
}

#[tokio::test]
async fn a_restarted_node_answers_a_guarded_call_only_with_every_peer() {
    let mut nodes = Cluster::new().start_converged(4).await;
    // The first has no seeds, only the peers that it remembers.
    for node in &mut nodes[..2] {
        node.process().signal(Signal::TERM);
        node.process().exited().await;
        node.start().await;
        assert_eq!(first_guarded(node).await.len(), 3, "{}", node.name);
    }
}

#[tokio::test]
async fn a_guarded_reader_never_sees_the_peers_of_a_node_that_is_cut_off_drain_away() {
    let nodes = Cluster::new().start_converged(5).await;
    let (node, others) = nodes.split_first().unwrap();
    let selection = Selection::new().require_healthy();
    let mut events = node.client().watch_of(selection).await.unwrap();
    events.receive().await.unwrap();

    others.iter().for_each(|it| it.signal(Signal::STOP));
    wait_until("it has withheld every peer", async || {
        let is_empty = node.member_names().await.is_empty();
        let listed = guarded(node).await;
        assert!(listed.as_ref().is_none_or(|it| it.len() == 4), "{listed:?}");
        is_empty && listed.is_none()
    })
    .await;
    loop {
        match in_time("the watch ends", events.receive()).await {
            Ok(Some(Event::Change(change))) if change.served => {}
            Err(Error::Unhealthy(_)) => break,
            other => panic!("{other:?}"),
        }
    }

    others.iter().for_each(|it| it.signal(Signal::CONT));
    assert_eq!(first_guarded(node).await.len(), 4);
}

#[tokio::test]
async fn one_death_does_not_interrupt_a_guarded_watch() {
    let mut nodes = Cluster::new().start_converged(3).await;
    let selection = Selection::new().require_healthy();
    let mut events = nodes[0].client().watch_of(selection).await.unwrap();
    events.receive().await.unwrap();
    nodes[2].kill();
    loop {
        if let Some(Event::Change(change)) = in_time("a change", events.receive()).await.unwrap()
            && !change.served
            && change.peer.unwrap().name == "node-3"
        {
            break;
        }
    }
}

async fn wait_for_states(node: &Node, expected: &[&str]) -> Vec<Value> {
    eventually(&format!("the states are {expected:?}"), async || {
        let all = node.cli(&["members", "--all", "--json"]).json();
        let all = all.as_array().unwrap().clone();
        let states = Vec::from_iter(all.iter().map(|it| it["state"].as_str().unwrap()));
        (states == expected).then(|| all.clone())
    })
    .await
}

#[tokio::test]
async fn all_names_the_node_itself_and_the_dead_until_they_return() {
    let cluster = Cluster::new().with("PEERLOT_GOSSIP__PROBE_TIMEOUT", "300ms");
    let mut nodes = cluster.start_converged(4).await;
    let before = wait_for_states(&nodes[0], &["alive"; 4]).await;
    let is_self = Vec::from_iter(before.iter().map(|it| it["self"] == true));
    assert_eq!(is_self, [true, false, false, false]);
    assert!(nodes[0].log_lines(&["INFO", "peer joined", "node-4"]) > 0);
    assert_eq!(nodes[3].log_lines(&["peer joined", "node-1"]), 0);

    nodes[2].cli(&["leave"]).success();
    nodes[3].kill();
    let after = wait_for_states(&nodes[0], &["alive", "alive", "left", "failed"]).await;
    assert_eq!(after[0]["since"], before[0]["since"]);
    assert!(after[3]["since"].as_u64() > before[3]["since"].as_u64());
    let table = nodes[0].cli(&["members", "--all"]).success();
    assert_mentions(&table, &["STATE", "SINCE", "alive (self)", "failed", "ago"]);

    let dead = &after[3]["id"].as_str().unwrap()[..8];
    let weight = format!("--peer-weight={dead}=2");
    nodes[0].cli(&["peers", &weight]).success();
    let mut revoke = nodes[0].command(&["ca", "revoke", dead]);
    run(revoke.arg("--dir").arg(cluster.authority())).success();
    nodes[2].start().await;
    wait_for_states(&nodes[0], &["alive", "alive", "alive", "revoked"]).await;
}

#[tokio::test]
async fn a_service_comes_as_a_table_as_json_and_as_bare_endpoints() {
    let cluster = Cluster::new();
    let nodes = cluster.start_many(3).await;
    converged(&nodes).await;
    let mut register = nodes[1].command(&["register", "web", "8080"]);
    let _lease = Process::spawn(&mut register, &cluster.dir().join("register.log"));
    let endpoint = format!("{}:8080", nodes[1].address.ip());
    let web = |arguments: &[&str]| nodes[0].cli(&[arguments, &["--service", "web"]].concat());
    wait_until("the service is known", async || {
        web(&["members", "--endpoints"]).success() == format!("{endpoint}\n")
    })
    .await;

    let bare = web(&["peers", "-n", "5", "--endpoints"]).success();
    assert_eq!(bare, format!("{endpoint}\n"));
    for command in [&["peers"][..], &["members"], &["members", "--all"]] {
        assert_mentions(&web(command).success(), &["ENDPOINTS", &endpoint]);
        let json = web(&[command, &["--json"]].concat()).json();
        assert_eq!(json.as_array().unwrap().len(), 1);
        assert_eq!(json[0]["endpoints"], json!([endpoint]));
        assert_eq!(json[0]["services"], json!({"web": 8080}));
    }
    let table = nodes[0].cli(&["members"]).success();
    assert_mentions(&table, &["SERVICES", "web:8080"]);

    let none = nodes[0].cli(&["peers", "--service", "db", "--endpoints"]);
    assert_mentions(&none.failure(1), &["no live peer", "db"]);
    nodes[0].cli(&["peers", "--service", ""]).failure(2);

    let misspelt = web(&["peers", "--spread", "zome", "--endpoints"]);
    assert_mentions(&misspelt.stderr, &["warning", "zome"]);
    assert_eq!(misspelt.success(), bare);
}

/// Answers each call of its one service with an empty message, as the first release does while it has
/// no peers.
async fn serve_as_first_release(listener: UnixListener) {
    let (stream, _) = listener.accept().await.unwrap();
    let mut connection = h2::server::handshake(stream).await.unwrap();
    let mut requests = Vec::new();
    while let Some(Ok((request, mut respond))) = connection.accept().await {
        let is_known = request.uri().path().contains("PeerService");
        requests.push(request);
        let head = Response::builder().header("content-type", "application/grpc");
        if !is_known {
            let head = head.header("grpc-status", tonic::Code::Unimplemented as i32);
            respond.send_response(head.body(()).unwrap(), true).unwrap();
            continue;
        }
        let mut body = (respond.send_response(head.body(()).unwrap(), false)).unwrap();
        body.send_data(Bytes::from_static(&[0; 5]), false).unwrap();
        let mut trailers = HeaderMap::new();
        trailers.insert("grpc-status", 0.into());
        body.send_trailers(trailers).unwrap();
    }
}

#[tokio::test]
async fn an_older_daemon_serves_the_released_calls_and_is_not_believed_on_the_rest() {
    let dir = tempfile::tempdir().unwrap();
    let socket = dir.path().join("api.sock");
    tokio::spawn(serve_as_first_release(UnixListener::bind(&socket).unwrap()));
    let client = Client::connect(&socket).await.unwrap();
    let zone = || Selection::new().tag("zone", "a");
    client.draw(Draw::new(1).tag("zone", "a")).await.unwrap();
    client.members_of(zone()).await.unwrap();
    client.watch().await.unwrap();

    let web = || Selection::new().service("web");
    for error in [
        client.draw(Draw::new(1).service("web")).await.err(),
        client.draw(Draw::new(1).require_healthy()).await.err(),
        client.members_of(web()).await.err(),
        client.members_of(zone().require_healthy()).await.err(),
        client.all_members(Selection::new()).await.err(),
        client.samples_of(web(), Duration::ZERO).await.err(),
        client.watch_of(zone()).await.err(),
    ] {
        assert!(matches!(error, Some(Error::Unsupported(_))), "{error:?}");
    }
}
