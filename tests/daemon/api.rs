//! The gRPC API: its calls, who may make them, and the standard services beside it.

use std::collections::BTreeSet;
use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::time::Duration;

use peerlot_client::{Client, Draw, Error, Event, Tags};
use rustix::process::Signal;
use tonic::transport::{Channel, Endpoint};
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;

use crate::common::{
    Cluster, Node, Process, assert_mentions, converged, eventually, in_time, names, run, tags,
    wait_until,
};

pub async fn channel(node: &Node) -> Channel {
    let endpoint = Endpoint::from_shared(format!("unix://{}", node.socket().display()));
    endpoint.unwrap().connect().await.unwrap()
}

/// node-1 in zone a, and then nodes 2 to 4 in zones a, b and b.
async fn zoned_nodes() -> Vec<Node> {
    let cluster = Cluster::new();
    let mut nodes = vec![cluster.start(&["--tag=zone=a"]).await];
    for tag in ["--tag=zone=a", "--tag=zone=b", "--tag=zone=b"] {
        nodes.push(cluster.start(&[&nodes[0].as_seed(), tag]).await);
    }
    converged(&nodes).await;
    nodes
}

#[tokio::test]
async fn draws_and_lists_honour_tags_and_exclusions() {
    let nodes = zoned_nodes().await;
    let client = nodes[0].client();
    let drawn = async |draw| Vec::from_iter(names(client.draw(draw).await.unwrap().peers));

    assert_eq!(drawn(Draw::new(9)).await, ["node-2", "node-3", "node-4"]);
    assert_eq!(drawn(Draw::new(2)).await.len(), 2);
    assert_eq!(drawn(Draw::new(9).tag("zone", "a")).await, ["node-2"]);
    let in_b_but_third = Draw::new(9).tag("zone", "b").exclude(nodes[2].id().await);
    assert_eq!(drawn(in_b_but_third).await, ["node-4"]);
    assert!(drawn(Draw::new(9).tag("zone", "c")).await.is_empty());

    let [listed] = &client.members_with(tags(&[("zone", "a")])).await.unwrap()[..] else {
        panic!("expected one member");
    };
    assert_eq!(Some(listed), nodes[1].status().await.node.as_ref());
}

#[tokio::test]
async fn a_stream_of_samples_covers_the_matching_peers_and_no_others() {
    let nodes = zoned_nodes().await;
    let zone = tags(&[("zone", "b")]);
    let mut samples = nodes[0]
        .client()
        .samples(zone, Duration::ZERO)
        .await
        .unwrap();
    let mut seen = BTreeSet::new();
    for _ in 0..200 {
        seen.insert(samples.receive().await.unwrap().unwrap().name);
    }
    assert_eq!(Vec::from_iter(seen), ["node-3", "node-4"]);
    // The stream is now unread and full, and other calls on its connection still work.
    assert_eq!(nodes[0].client().peers(1).await.unwrap().len(), 1);
}

#[tokio::test]
async fn a_watch_ends_with_a_reason_when_the_daemon_stops() {
    let mut node = Cluster::new().start(&[]).await;
    let mut events = node.client().watch().await.unwrap();
    let first = events.receive().await.unwrap();
    assert_eq!(first, Some(Event::Snapshot(Default::default())));

    node.process().signal(Signal::TERM);
    let end = in_time("the end", events.receive()).await;
    assert!(matches!(end, Err(Error::Stopping(_))), "{end:?}");
}

#[tokio::test]
async fn a_client_outlives_a_restart_of_its_daemon() {
    let mut node = Cluster::new().start(&[]).await;
    let client = node.client().clone();
    node.start().await;
    wait_until("it reconnects", async || client.status().await.is_ok()).await;
}

#[tokio::test]
async fn a_socket_that_vanishes_is_made_again_but_never_over_another_file() {
    let cluster = Cluster::new();
    let mut node = cluster.enrol(&[]);
    let folder = cluster.dir().join("run");
    let socket = folder.join("api.sock");
    node.set("PEERLOT_API__SOCKET", socket.display());
    let mut daemon = Process::spawn(&mut node.daemon(), &node.dir.join("log"));
    let connect =
        async || eventually("it listens", async || Client::connect(&socket).await.ok()).await;
    let mut events = connect().await.watch().await.unwrap();

    fs::rename(&folder, cluster.dir().join("moved")).unwrap();
    connect().await.status().await.unwrap();
    assert_eq!(
        fs::metadata(&socket).unwrap().permissions().mode() & 0o777,
        0o660
    );

    let other = cluster.dir().join("other");
    fs::write(&other, "precious").unwrap();
    fs::rename(&other, &socket).unwrap();
    daemon.logged("not a socket").await;
    assert_eq!(fs::read_to_string(&socket).unwrap(), "precious");
    fs::remove_file(&socket).unwrap();
    connect().await.leave().await.unwrap();

    assert!(matches!(
        events.receive().await,
        Ok(Some(Event::Snapshot(_)))
    ));
    assert!(matches!(events.receive().await, Err(Error::Stopping(_))));
    assert!(daemon.exited().await.success());
    assert!(!socket.exists());
}

#[tokio::test]
async fn the_tcp_port_reads_but_changes_nothing() {
    let cluster = Cluster::new();
    let (mut node, port) = (cluster.enrol(&[]), cluster.address());
    node.set("PEERLOT_API__LISTEN", port);
    node.start().await;
    let client = Client::connect_tcp(port).await.unwrap();

    for refusal in [
        client.set_tags(tags(&[("a", "b")]), vec![]).await.map(drop),
        client.join(node.address.to_string()).await.map(drop),
        client.revoke(vec![1]).await,
        client.leave().await,
    ] {
        assert!(matches!(refusal, Err(Error::NotAllowed(_))), "{refusal:?}");
    }
    let status = client.status().await.unwrap();
    assert_eq!(status.node.unwrap().tags, Tags::new());
    assert_eq!(status.api_refusals["not_allowed"], 4);
}

#[tokio::test]
#[ignore = "needs root, to act as other users"]
async fn the_sockets_group_may_read_and_other_users_are_told_to_join_it() {
    const NOBODY: u32 = 65_534;
    let cluster = Cluster::new();
    let node = cluster.start(&[]).await;
    // The build folder may be closed to other users.
    let binary = cluster.dir().join("peerlot");
    run(Command::new("cp")
        .arg(env!("CARGO_BIN_EXE_peerlot"))
        .arg(&binary))
    .success();
    for path in [cluster.dir(), &node.dir, &binary] {
        fs::set_permissions(path, Permissions::from_mode(0o755)).unwrap();
    }
    let in_group = |group, subcommand| {
        let mut command = Command::new(&binary);
        command.uid(NOBODY).gid(group).current_dir(cluster.dir());
        run(command.args([subcommand, "--socket"]).arg(node.socket()))
    };

    let owners = rustix::process::getegid().as_raw();
    assert_mentions(&in_group(owners, "status").success(), &["node-1"]);
    assert_mentions(&in_group(owners, "leave").failure(1), &["only root"]);
    assert_mentions(&in_group(NOBODY, "status").failure(1), &["join the group"]);
}

#[tokio::test]
async fn the_health_service_serves_until_the_daemon_stops() {
    let mut node = Cluster::new().start(&[]).await;
    let mut health = HealthClient::new(channel(&node).await);
    let about = |service: &str| HealthCheckRequest {
        service: service.to_owned(),
    };
    for service in ["", "peerlot.v1.PeerService"] {
        let answer = health.check(about(service)).await.unwrap();
        assert_eq!(answer.get_ref().status(), ServingStatus::Serving);
    }
    let unknown = health.check(about("other")).await.unwrap_err();
    assert_eq!(unknown.code(), tonic::Code::NotFound);

    let mut unknown = health.watch(about("other")).await.unwrap().into_inner();
    let first = unknown.message().await.unwrap().unwrap();
    assert_eq!(first.status(), ServingStatus::ServiceUnknown);
    let next = tokio::time::timeout(Duration::from_millis(100), unknown.message()).await;
    assert!(next.is_err(), "the watch should stay open: {next:?}");

    let mut changes = health.watch(about("")).await.unwrap().into_inner();
    let mut next = async || changes.message().await.unwrap().unwrap().status();
    assert_eq!(next().await, ServingStatus::Serving);
    node.process().signal(Signal::TERM);
    assert_eq!(
        in_time("the change", next()).await,
        ServingStatus::NotServing
    );
}

/// The two versions of reflection have the same shape under different names.
macro_rules! check_reflection {
    ($version:ident, $channel:expr) => {{
        use tonic_reflection::pb::$version::ServerReflectionRequest;
        use tonic_reflection::pb::$version::server_reflection_client::ServerReflectionClient;
        use tonic_reflection::pb::$version::server_reflection_request::MessageRequest;
        use tonic_reflection::pb::$version::server_reflection_response::MessageResponse;

        let requests = [
            MessageRequest::FileContainingSymbol("no.such.Symbol".into()),
            MessageRequest::FileByFilename("no/such.proto".into()),
            MessageRequest::ListServices(String::new()),
            MessageRequest::FileContainingSymbol("peerlot.v1.PeerService".into()),
            MessageRequest::FileByFilename("peerlot/v1/peer.proto".into()),
        ];
        let requests = requests.map(|request| ServerReflectionRequest {
            host: String::new(),
            message_request: Some(request),
        });
        let mut client = ServerReflectionClient::new($channel);
        let answers = client.server_reflection_info(tokio_stream::iter(requests));
        let mut answers = answers.await.unwrap().into_inner();

        let (mut described, mut errors) = (String::new(), Vec::new());
        while let Some(answer) = answers.message().await.unwrap() {
            match answer.message_response.unwrap() {
                MessageResponse::ListServicesResponse(list) => {
                    described.extend(list.service.into_iter().map(|service| service.name));
                }
                MessageResponse::FileDescriptorResponse(files) => {
                    described += &String::from_utf8_lossy(&files.file_descriptor_proto.concat());
                }
                MessageResponse::ErrorResponse(error) => errors.push(error.error_code),
                other => panic!("{other:?}"),
            }
        }
        assert_eq!(errors, [tonic::Code::NotFound as i32; 2]);
        let itself = concat!(
            "grpc.reflection.",
            stringify!($version),
            ".ServerReflection"
        );
        let services = [
            "peerlot.v1.PeerService",
            "peerlot.v1.IssuerService",
            "peerlot.v1.RegistryService",
            "peerlot.v1.WatchService",
            "grpc.health.v1.Health",
            itself,
        ];
        assert_mentions(&described, &services);
        assert_mentions(&described, &["GetPeersRequest", "CHANGE_REASON_LEFT"]);
    }};
}

#[tokio::test]
async fn both_versions_of_reflection_describe_the_api_even_after_an_unknown_name() {
    let node = Cluster::new().start(&[]).await;
    check_reflection!(v1, channel(&node).await);
    check_reflection!(v1alpha, channel(&node).await);
}
