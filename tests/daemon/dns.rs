//! Draws by DNS. Each kind of name and reply is tested beside the code, and with dig.

use std::collections::BTreeSet;
use std::io::{Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpStream, UdpSocket};

use simple_dns::rdata::RData;
use simple_dns::{CLASS, Name, Packet, Question, RCODE, TYPE};

use crate::common::{Cluster, Node, PATIENCE, assert_mentions, run, wait_until};
use crate::http::start_web;

fn query(id: u16, name: &str, kind: TYPE) -> Vec<u8> {
    let mut packet = Packet::new_query(id);
    let question = Question::new(
        Name::new_unchecked(name),
        kind.into(),
        CLASS::IN.into(),
        false,
    );
    packet.questions.push(question);
    packet.build_bytes_vec().unwrap()
}

fn udp(port: SocketAddr) -> UdpSocket {
    let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket.connect(port).unwrap();
    socket
}

fn tcp(port: SocketAddr) -> TcpStream {
    let stream = TcpStream::connect(port).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream
}

fn framed(query: &[u8]) -> Vec<u8> {
    [&(query.len() as u16).to_be_bytes(), query].concat()
}

/// The code, and each address or port.
fn ask(port: SocketAddr, name: &str, kind: TYPE) -> (RCODE, BTreeSet<String>) {
    let (socket, mut buffer) = (udp(port), [0; 512]);
    socket.send(&query(1, name, kind)).unwrap();
    let length = socket.recv(&mut buffer).unwrap();
    let reply = Packet::parse(&buffer[..length]).unwrap();
    let values = reply.answers.iter().map(|record| match &record.rdata {
        RData::A(it) => Ipv4Addr::from(it.address).to_string(),
        RData::SRV(it) => it.port.to_string(),
        other => panic!("{other:?}"),
    });
    (reply.rcode(), values.collect())
}

async fn start_with_dns(cluster: &Cluster) -> (Node, SocketAddr) {
    let (mut node, port) = (cluster.enrol(&[]), cluster.address());
    node.set("PEERLOT_DNS__LISTEN", port);
    node.start().await;
    (node, port)
}

#[tokio::test]
async fn answers_follow_the_cluster_and_fail_when_the_node_does() {
    let cluster = Cluster::new();
    let (node, port) = start_with_dns(&cluster).await;
    let web = |kind| ask(port, "web.service.peerlot", kind);
    assert_eq!(web(TYPE::A), (RCODE::NoError, [].into()));

    let mut first = start_web(&cluster, &[&node.as_seed()], 8001).await;
    let mut second = start_web(&cluster, &[&node.as_seed()], 8002).await;
    let both = ["8001", "8002"].map(String::from).into();
    wait_until("both are listed", async || web(TYPE::SRV).1 == both).await;
    let hosts = [&first, &second].map(|node| node.address.ip().to_string());
    let drawn = BTreeSet::from_iter((0..64).flat_map(|_| web(TYPE::A).1));
    assert_eq!(drawn, hosts.clone().into());
    let by_name = ask(port, "NODE-2.node.peerlot", TYPE::A);
    assert_eq!(by_name.1, [hosts[0].clone()].into());

    first.kill();
    let left = ["8002".to_owned()].into();
    wait_until("one is left", async || web(TYPE::SRV).1 == left).await;
    second.kill();
    wait_until("it says that it is failing", async || {
        let (code, hosts) = web(TYPE::A);
        assert_eq!(hosts.is_empty(), code == RCODE::ServerFailure);
        hosts.is_empty()
    })
    .await;
}

#[tokio::test]
async fn a_connection_takes_many_queries_and_is_closed_once_idle() {
    let (node, port) = start_with_dns(&Cluster::new()).await;
    let mut stream = tcp(port);
    let queries = (0..50).flat_map(|id| framed(&query(id, "node-1.node.peerlot", TYPE::A)));
    stream.write_all(&Vec::from_iter(queries)).unwrap();
    for id in 0..50 {
        let mut length = [0; 2];
        stream.read_exact(&mut length).unwrap();
        let mut bytes = vec![0; u16::from_be_bytes(length).into()];
        stream.read_exact(&mut bytes).unwrap();
        let reply = Packet::parse(&bytes).unwrap();
        assert_eq!((reply.id(), reply.answers.len()), (id, 1));
    }

    let mut oversized = tcp(port);
    oversized.write_all(&[0xff, 0xff]).unwrap();
    assert_eq!(oversized.read(&mut [0]).unwrap(), 0);
    assert_eq!(node.status().await.api_refusals["request_too_large"], 1);
    assert_eq!(stream.read(&mut [0]).unwrap(), 0);
}

#[tokio::test]
async fn connections_share_the_allowance_of_the_apis_port() {
    let cluster = Cluster::new();
    let (mut node, api, port) = (cluster.enrol(&[]), cluster.address(), cluster.address());
    node.set("PEERLOT_API__LISTEN", api);
    node.set("PEERLOT_DNS__LISTEN", port);
    node.start().await;
    let mut busy = Vec::new();
    for _ in 0..256 {
        let client = peerlot_client::Client::connect_tcp(api).await.unwrap();
        busy.push((client.watch().await.unwrap(), client));
    }
    assert_eq!(tcp(port).read(&mut [0]).unwrap(), 0);
    assert_eq!(node.status().await.api_refusals["too_many_connections"], 1);
    assert_eq!(ask(port, "any.peerlot", TYPE::A).0, RCODE::NoError);
}

#[tokio::test]
async fn gossip_and_the_api_go_on_beside_a_stream_of_queries_and_rubbish() {
    let (node, port) = start_with_dns(&Cluster::new()).await;
    let (socket, good) = (udp(port), query(1, "any.peerlot", TYPE::A));
    let last = node.status().await.counters["rounds"] + 10;
    wait_until("ten rounds have passed", async || {
        for length in (0..=good.len()).cycle().take(2000) {
            socket.send(&good[..length]).unwrap();
        }
        node.status().await.counters["rounds"] >= last
    })
    .await;
    assert!(node.status().await.api_refusals["invalid_request"] > 0);
}

#[tokio::test]
async fn the_setting_takes_only_a_free_loopback_address_and_a_restart() {
    let cluster = Cluster::new();
    let (node, port) = (cluster.start(&[]).await, cluster.address());
    let check = |address| run(node.command(&["check"]).env("PEERLOT_DNS__LISTEN", address));
    let complaint = check("0.0.0.0:7473").failure(1);
    assert_mentions(&complaint, &["dns.listen", "loopback"]);
    assert_mentions(&check("7473").success(), &["127.0.0.1:7473"]);

    let settings = std::fs::read_to_string(node.config()).unwrap();
    let setting = format!("dns.listen = \"{port}\"\n");
    std::fs::write(node.config(), setting + &settings).unwrap();
    node.reload().await;
    assert_eq!(node.log_lines(&["only after a restart", "dns"]), 1);

    let _taken = UdpSocket::bind(port).unwrap();
    let mut other = cluster.enrol(&[]);
    other.set("PEERLOT_DNS__LISTEN", port);
    let complaint = run(&mut other.daemon()).failure(1);
    assert_mentions(&complaint, &["dns.listen", "in use"]);
}
