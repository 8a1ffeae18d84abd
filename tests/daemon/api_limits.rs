//! Past each limit of the API comes a quick refusal, which is counted and harms no one else.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};

use peerlot_client::proto::GetPeersRequest;
use peerlot_client::proto::peer_service_client::PeerServiceClient;
use peerlot_client::{Client, Draw, Error, Tags};
use tonic::codegen::http;

use crate::api::channel;
use crate::common::{Cluster, PATIENCE, assert_mentions, tags, wait_until};

#[tokio::test]
async fn absurd_requests_get_invalid_argument_and_change_nothing() {
    let node = Cluster::new().start(&["--tag=zone=a"]).await;
    let client = node.client();
    let draw = async |draw| client.draw(draw).await.map(drop);
    let set = async |set, remove| client.set_tags(set, remove).await.map(drop);
    let long = "x".repeat(5000);

    let refusals = [
        draw(Draw::new(0)).await,
        draw(Draw::new(u32::MAX)).await,
        draw(Draw::new(1).exclude("node-2")).await,
        set(tags(&[("a", "1")]), vec!["a".into()]).await,
        set(tags(&[("a", "1"), ("b", &long)]), vec![]).await,
        set(tags(&[("", "1")]), vec![]).await,
        client.join("").await.map(drop),
        client.join("127.0.0.1:port").await.map(drop),
        client.join(&long).await.map(drop),
        client.revoke(vec![0xff; 40]).await,
    ];
    for refusal in &refusals {
        assert!(
            matches!(refusal, Err(Error::InvalidRequest(_))),
            "{refusal:?}"
        );
    }
    let status = node.status().await;
    assert_eq!(
        status.api_refusals["invalid_request"],
        refusals.len() as u64
    );
    assert_eq!(status.node.unwrap().tags, tags(&[("zone", "a")]));
}

#[tokio::test]
async fn an_oversized_request_is_refused_with_the_limit() {
    let node = Cluster::new().start(&[]).await;
    let request = GetPeersRequest {
        tags: Tags::from([("a".into(), "x".repeat(300 * 1024))]),
        ..Default::default()
    };
    let mut stub = PeerServiceClient::new(channel(&node).await);
    let refusal = stub.get_peers(request).await.unwrap_err();
    assert_eq!(refusal.code(), tonic::Code::InvalidArgument);
    assert_mentions(refusal.message(), &["262144 bytes"]);
    assert_eq!(node.status().await.api_refusals["request_too_large"], 1);
}

#[tokio::test]
async fn one_watcher_too_many_is_refused_until_another_ends() {
    let node = Cluster::new().start(&[]).await;
    let mut watches = Vec::new();
    for _ in 0..256 {
        watches.push(node.client().watch().await.unwrap());
    }
    let refusal = node.client().watch().await;
    assert!(matches!(refusal, Err(Error::Busy(_))), "{refusal:?}");
    assert_eq!(node.status().await.api_refusals["too_many_streams"], 1);

    watches.pop();
    wait_until("there is room", async || {
        node.client().watch().await.is_ok()
    })
    .await;
}

#[tokio::test]
async fn calls_that_never_finish_use_up_only_their_own_kinds_allowance() {
    let cluster = Cluster::new();
    let (mut node, port) = (cluster.enrol(&[]), cluster.address());
    node.set("PEERLOT_API__LISTEN", port);
    node.start().await;
    let stream = tokio::net::TcpStream::connect(port).await.unwrap();
    let (mut sender, connection) = h2::client::handshake(stream).await.unwrap();
    tokio::spawn(connection);
    let mut unfinished = Vec::new();
    for _ in 0..512 {
        let url = format!("http://{port}/peerlot.v1.PeerService/GetPeers");
        let request = http::Request::post(url).header("content-type", "application/grpc");
        sender = sender.ready().await.unwrap();
        unfinished.push(
            sender
                .send_request(request.body(()).unwrap(), false)
                .unwrap(),
        );
    }

    let client = Client::connect_tcp(port).await.unwrap();
    wait_until("a call is refused", async || {
        matches!(client.status().await, Err(Error::Busy(_)))
    })
    .await;
    assert!(node.status().await.api_refusals["too_many_calls"] >= 1);

    unfinished.clear();
    wait_until("there is room", async || client.status().await.is_ok()).await;
}

#[tokio::test]
async fn a_port_full_of_busy_connections_closes_newcomers_and_leaves_the_socket_usable() {
    let cluster = Cluster::new();
    let (mut node, port) = (cluster.enrol(&[]), cluster.address());
    node.set("PEERLOT_API__LISTEN", port);
    node.start().await;

    let mut busy = Vec::new();
    for _ in 0..256 {
        let client = Client::connect_tcp(port).await.unwrap();
        busy.push((client.watch().await.unwrap(), client));
    }
    assert!(!is_served(&TcpStream::connect(port).unwrap()));
    let status = node.cli(&["status", "--json"]).json();
    assert_eq!(status["api_refusals"]["too_many_connections"], 1);

    busy.pop();
    wait_until("there is room", async || answers_at(port).await).await;
}

#[tokio::test]
async fn idle_connections_make_way_for_newcomers_and_their_clients_reconnect() {
    let cluster = Cluster::new();
    let (mut node, port) = (cluster.enrol(&[]), cluster.address());
    node.set("PEERLOT_API__LISTEN", port);
    node.start().await;
    let connect = async || Client::connect_tcp(port).await.unwrap();

    let mut events = connect().await.watch().await.unwrap();
    let idle = connect().await;
    idle.status().await.unwrap();
    let silent: Vec<_> = (0..254)
        .map(|_| TcpStream::connect(port).unwrap())
        .collect();
    assert!(silent.iter().all(is_served));

    // The first newcomer replaces `idle`, and the second a connection that never made a call.
    let mut newcomers = Vec::new();
    wait_until("two newcomers are served", async || {
        newcomers.extend(Some(TcpStream::connect(port).unwrap()).filter(is_served));
        newcomers.len() == 2
    })
    .await;
    (&silent[0]).read_to_end(&mut Vec::new()).unwrap();
    wait_until("it reconnects", async || idle.status().await.is_ok()).await;

    node.client().leave().await.unwrap();
    events.receive().await.unwrap();
    assert!(matches!(events.receive().await, Err(Error::Stopping(_))));
}

fn is_served(mut stream: &TcpStream) -> bool {
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    // The start of HTTP/2's preface draws the server's settings.
    stream.write_all(b"PRI * HTTP").is_ok() && stream.read(&mut [0]).is_ok_and(|read| read == 1)
}

async fn answers_at(port: SocketAddr) -> bool {
    let client = Client::connect_tcp(port).await;
    async { client?.status().await }.await.is_ok()
}

#[tokio::test]
async fn a_second_daemon_cannot_take_the_socket_of_a_running_one() {
    let cluster = Cluster::new();
    let first = cluster.start(&[]).await;
    let mut second = cluster.enrol(&[]);
    second.set("PEERLOT_API__SOCKET", first.socket().display());

    let complaint = crate::common::run(&mut second.daemon()).failure(1);
    assert_mentions(&complaint, &["api.socket", "already listening"]);
    assert_eq!(first.cli(&["status", "--json"]).json()["name"], "node-1");
}
