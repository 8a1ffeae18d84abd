//! A client that is slow, or whose calls fail, harms only those calls.

use std::io::ErrorKind;
use std::time::Duration;

use peerlot_client::proto::GetStatusRequest;
use peerlot_client::proto::peer_service_client::PeerServiceClient;
use peerlot_client::{Error, Event, Tags};
use rustix::process::Signal;
use tokio::task::JoinSet;
use tonic::{Code, Request};

use crate::api::channel;
use crate::common::frames::{EMPTY_MESSAGE, FrameClient};
use crate::common::{Cluster, Node, assert_mentions, in_time, tags, wait_until};

const STATUS: &str = "/peerlot.v1.PeerService/GetStatus";
const WINDOW: u32 = 65_535;

async fn lone_node() -> (Node, FrameClient) {
    let node = Cluster::new().start(&[]).await;
    let client = FrameClient::connect(&node.socket(), WINDOW);
    (node, client)
}

fn assert_still_served(client: &mut FrameClient) {
    let call = client.call(STATUS);
    client.wait_for_data(call);
}

#[tokio::test]
async fn a_watch_outlives_calls_that_time_out_while_the_daemon_is_paused() {
    let nodes = Cluster::new().start_converged(2).await;
    let mut events = nodes[0].client().watch().await.unwrap();
    events.receive().await.unwrap();

    nodes[0].signal(Signal::STOP);
    let hasty = nodes[0].client().clone();
    let hasty = hasty.with_timeout(Duration::from_millis(200));
    let mut calls = JoinSet::new();
    for client in vec![hasty; 400] {
        calls.spawn(async move { client.peers(1).await });
    }
    let outcomes = calls.join_all().await;
    // The connection's task must run, to send the cancellations.
    tokio::time::sleep(Duration::from_millis(50)).await;
    nodes[0].signal(Signal::CONT);
    let timed_out = |outcome: &&_| matches!(outcome, Err(Error::Timeout { .. }));
    assert!(outcomes.iter().filter(timed_out).count() > 20);

    let marked = tags(&[("mark", "1")]);
    nodes[1]
        .client()
        .set_tags(marked.clone(), vec![])
        .await
        .unwrap();
    loop {
        let event = in_time("the change", events.receive()).await.unwrap();
        if let Event::Change(change) = event.unwrap()
            && change.peer.unwrap().tags == marked
        {
            break;
        }
    }
}

#[tokio::test]
async fn thousands_of_expired_calls_take_no_room_and_spare_the_connection() {
    let (node, mut client) = lone_node().await;
    for _ in 0..5000 {
        let call = client.call(STATUS);
        client.cancel(call);
    }
    assert_still_served(&mut client);
    assert_eq!(node.status().await.api_refusals["too_many_calls"], 0);
}

#[tokio::test]
async fn calls_that_are_refused_before_their_request_arrives_spare_the_connection() {
    let (_node, mut client) = lone_node().await;
    for _ in 0..3000 {
        let call = client.begin("/peerlot.v1.PeerService/NoSuchMethod");
        client.wait_for_headers(call);
        client.data(call, &EMPTY_MESSAGE);
        client.finish(call);
    }
    assert_still_served(&mut client);
}

#[tokio::test]
async fn calls_past_the_connections_limit_spare_the_connection() {
    let (node, mut client) = lone_node().await;
    let calls: Vec<_> = (0..2000).map(|_| client.begin(STATUS)).collect();
    client.ping();
    calls.into_iter().for_each(|call| client.cancel(call));
    client.ping();
    wait_until("there is room", async || {
        node.client().status().await.is_ok()
    })
    .await;
    assert_still_served(&mut client);
}

#[tokio::test]
async fn a_request_may_come_a_byte_at_a_time() {
    let (_node, mut client) = lone_node().await;
    // An unknown field, number 15, of 8,192 bytes.
    let request = [&[0, 0, 0, 0x20, 0x03, 0x7a, 0x80, 0x40][..], &[0; 8192]].concat();
    let call = client.begin(STATUS);
    request.chunks(1).for_each(|byte| client.data(call, byte));
    client.finish(call);
    client.wait_for_data(call);
}

#[tokio::test]
async fn unread_reflection_answers_spare_the_connection() {
    const LIST_SERVICES: [u8; 7] = [0, 0, 0, 0, 2, 0x3a, 0];
    let (_node, mut client) = lone_node().await;
    let call = client.begin("/grpc.reflection.v1.ServerReflection/ServerReflectionInfo");
    for _ in 0..40 {
        (0..250).for_each(|_| client.data(call, &LIST_SERVICES));
        client.ping();
    }
    assert_still_served(&mut client);
}

#[tokio::test]
async fn replies_that_are_never_read_make_way_for_other_callers() {
    let node = Cluster::new().start(&[]).await;
    let mut frozen = FrameClient::connect(&node.socket(), 0);
    let calls: Vec<_> = (0..512).map(|_| frozen.call(STATUS)).collect();
    frozen.wait_for_headers(calls[511]);
    wait_until("there is room", async || {
        node.client().status().await.is_ok()
    })
    .await;
}

#[tokio::test]
async fn requests_that_are_never_finished_make_way_for_other_callers() {
    let (node, mut frozen) = lone_node().await;
    let calls: Vec<_> = (0..512).map(|_| frozen.begin(STATUS)).collect();
    frozen.wait_for_headers(calls[0]);
    wait_until("there is room", async || {
        node.client().status().await.is_ok()
    })
    .await;
    calls.into_iter().for_each(|call| frozen.cancel(call));
    assert_still_served(&mut frozen);
}

#[tokio::test]
async fn a_client_that_never_reads_is_soon_not_read_either() {
    let (node, mut client) = lone_node().await;
    // Each of these is malformed, and is answered with a reset.
    let refusal = (0..500).find_map(|_| {
        for _ in 0..1000 {
            client.begin("no path");
        }
        client.flush_within(Duration::from_secs(2)).err()
    });
    assert_eq!(
        refusal.map(|error| error.kind()),
        Some(ErrorKind::WouldBlock)
    );
    node.status().await;
}

/// Reads `count` samples while `unread` streams of the same pace share the connection.
async fn read_beside_unread_streams(unread: usize, interval: Duration, count: usize) {
    let nodes = Cluster::new().start_converged(2).await;
    let client = nodes[0].client();
    let mut streams = Vec::new();
    for _ in 0..=unread {
        streams.push(client.samples(Tags::new(), interval).await.unwrap());
    }
    for _ in 0..count {
        let sample = in_time("a sample", streams[0].receive()).await;
        assert_eq!(sample.unwrap().unwrap().name, "node-2");
    }
    client.status().await.unwrap();
    assert!(streams[unread].receive().await.unwrap().is_some());
}

#[tokio::test]
async fn unread_streams_leave_the_rust_clients_other_calls_their_window() {
    // Together they are sent more than tonic's usual window of 5 MiB.
    read_beside_unread_streams(32, Duration::ZERO, 4000).await;
}

#[tokio::test]
async fn unread_streams_with_an_interval_spare_the_rust_clients_connection() {
    // Together they are sent more small frames than the 17,000 or so that h2 usually allows.
    read_beside_unread_streams(64, Duration::from_millis(1), 500).await;
}

#[tokio::test]
async fn too_much_metadata_and_compression_fail_their_call_alone() {
    let node = Cluster::new().start(&[]).await;
    let mut stub = PeerServiceClient::new(channel(&node).await);
    let watch = stub.watch_peers(Request::new(Default::default())).await;
    let mut watch = watch.unwrap().into_inner();
    let mut status_with = async |key, value: String| {
        let mut request = Request::new(GetStatusRequest {});
        request.metadata_mut().insert(key, value.parse().unwrap());
        stub.get_status(request).await
    };

    status_with("note", "x".repeat(15 * 1024)).await.unwrap();
    for kib in [17, 200] {
        let refusal = status_with("note", "x".repeat(kib * 1024))
            .await
            .unwrap_err();
        assert_eq!(refusal.code(), Code::InvalidArgument);
        assert_mentions(refusal.message(), &["metadata", "16384 bytes"]);
    }
    let refusal = status_with("grpc-encoding", "gzip".into())
        .await
        .unwrap_err();
    assert_eq!(refusal.code(), Code::Unimplemented);
    assert_mentions(refusal.message(), &["gzip"]);
    assert_eq!(node.status().await.api_refusals["request_too_large"], 2);

    node.signal(Signal::TERM);
    watch.message().await.unwrap();
    let end = in_time("the end", watch.message()).await.unwrap_err();
    assert_mentions(end.message(), &["stopping"]);
}
