//! HTTP and JSON, on the API's socket and port.

use std::collections::BTreeSet;
use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::os::unix::net::UnixStream;

use serde_json::{Value, json};
use tonic::codegen::http;

use crate::common::{Cluster, Node, PATIENCE, assert_mentions, converged, wait_until};
use crate::metrics::scrape;

struct Reply {
    code: u16,
    head: String,
    body: String,
}

impl Reply {
    fn read(mut stream: impl Read) -> Self {
        let mut text = String::new();
        stream.read_to_string(&mut text).unwrap();
        let (head, body) = text.split_once("\r\n\r\n").unwrap();
        Self {
            code: head[9..12].parse().unwrap(),
            head: head.to_owned(),
            body: body.to_owned(),
        }
    }

    #[track_caller]
    fn json(&self, code: u16) -> Value {
        assert_eq!(self.code, code, "{}", self.body);
        let headers = ["type: application/json", "control: no-store", "nosniff"];
        assert_mentions(&self.head, &headers);
        assert!(!self.head.contains("access-control"));
        serde_json::from_str(&self.body).unwrap()
    }

    #[track_caller]
    fn error(&self, code: u16) -> String {
        self.json(code)["error"].as_str().unwrap().to_owned()
    }
}

/// Sends `line`, such as `GET /healthz`, over the Unix socket.
fn request(node: &Node, line: &str) -> Reply {
    let mut stream = UnixStream::connect(node.socket()).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    let text = format!("{line} HTTP/1.1\r\nHost: anything\r\n\r\n");
    stream.write_all(text.as_bytes()).unwrap();
    stream.shutdown(Shutdown::Write).unwrap();
    Reply::read(stream)
}

fn get(node: &Node, target: &str) -> Reply {
    request(node, &format!("GET {target}"))
}

fn connect(port: SocketAddr) -> TcpStream {
    let stream = TcpStream::connect(port).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.set_nodelay(true).unwrap();
    stream
}

async fn start_with_port(cluster: &Cluster) -> (Node, SocketAddr) {
    let (mut node, port) = (cluster.enrol(&[]), cluster.address());
    node.set("PEERLOT_API__LISTEN", port);
    node.start().await;
    (node, port)
}

/// Starts a node that offers `web` on `port`.
pub async fn start_web(cluster: &Cluster, arguments: &[&str], port: u16) -> Node {
    let mut node = cluster.enrol(arguments);
    let settings = std::fs::read_to_string(node.config()).unwrap();
    let service = format!("\n[services.web]\nport = {port}\n");
    std::fs::write(node.config(), settings + &service).unwrap();
    node.start().await;
    node
}

#[tokio::test]
async fn each_route_gives_what_the_command_line_prints() {
    let cluster = Cluster::new();
    let first = start_web(&cluster, &[], 8001).await;
    let seed = first.as_seed();
    let second = start_web(&cluster, &[&seed, "--tag=zone=a b\u{200b}"], 8002).await;
    let nodes = [first, second, cluster.start(&[&seed, "--tag=n=2"]).await];
    converged(&nodes).await;
    let node = &nodes[0];
    wait_until("the service is known", async || {
        get(node, "/v1/members?service=web").json(200) != json!([])
    })
    .await;

    for (target, command) in [
        ("/v1/members", "members"),
        ("/v1/members?all&tag=n=2", "members --all --tag=n=2"),
        ("/v1/members?service=WEB", "members --service=web"),
        ("/v1/peers?count=2&service=web", "peers -n2 --service=web"),
        ("/v1/peers?weight=n&spread=n", "peers --weight=n --spread=n"),
    ] {
        let arguments = Vec::from_iter(command.split(' ').chain(["--json"]));
        let reply = get(node, target);
        assert_ne!(reply.json(200), json!([]));
        assert_eq!(reply.body, node.cli(&arguments).success());
    }
    let keys = |json: Value| Vec::from_iter(json.as_object().unwrap().keys().cloned());
    for command in ["status", "audit"] {
        let served = get(node, &format!("/v1/{command}")).json(200);
        assert_eq!(keys(served), keys(node.cli(&[command, "--json"]).json()));
    }

    let drawn = (0..64).map(|_| get(node, "/v1/peers").json(200)[0]["name"].to_string());
    assert_eq!(BTreeSet::from_iter(drawn).len(), 2);
    let tagged = get(node, "/v1/peers?tag=zone=a+b%E2%80%8B");
    assert_eq!(tagged.json(200)[0]["name"], "node-2");
    assert!(tagged.body.is_ascii());
    let warned = get(node, "/v1/peers?spread=r%C3%A4ck");
    assert_mentions(&warned.head, &["peerlot-warning: ", r"r\u{e4}ck"]);

    let groups = get(node, "/v1/prometheus?service=web").json(200);
    assert_eq!(groups.as_array().unwrap().len(), 2);
    let endpoint = |node: &Node, port| json!([SocketAddr::new(node.address.ip(), port)]);
    assert_eq!(groups[0]["targets"], endpoint(node, 8001));
    assert_eq!(groups[0]["labels"]["__meta_peerlot_self"], "true");
    assert_eq!(groups[1]["targets"], endpoint(&nodes[1], 8002));
    assert_eq!(groups[1]["labels"]["__meta_peerlot_name"], "node-2");
}

#[tokio::test]
async fn mistakes_get_their_status_and_cause_and_are_counted() {
    let cluster = Cluster::new();
    let (mut node, metrics) = (cluster.enrol(&[]), cluster.address());
    node.set("PEERLOT_METRICS__LISTEN", metrics);
    node.start().await;
    for (line, code, cause) in [
        ("GET /v1/peers?count=0", 400, "from 1 to 65536"),
        ("GET /v1/peers?exclude=node-2", 400, "not a node id"),
        ("GET /v1/members?service=a.b", 400, "service"),
        ("GET /v1/status?x=1", 400, "unknown parameter"),
        ("GET /v1/prometheus", 400, "name the service"),
        ("GET /", 404, "/v1/peers"),
        ("POST /v1/peers", 405, "use GET"),
        ("OPTIONS /v1/peers", 405, "use GET"),
    ] {
        assert_mentions(&request(&node, line).error(code), &[cause]);
    }
    assert_mentions(&request(&node, "PUT /healthz").head, &["allow: GET, HEAD"]);
    let head = request(&node, "HEAD /v1/members");
    assert_eq!((head.code, head.body.as_str()), (200, ""));
    assert_mentions(&head.head, &["content-length: 3"]);
    let padded = format!("GET / HTTP/1.1\r\nA: {}\r\nB:", "x".repeat(17_000));
    assert_mentions(&request(&node, &padded).error(431), &["16384 bytes"]);

    let refusals = node.status().await.api_refusals;
    assert_eq!(refusals["invalid_request"], 5);
    assert_eq!(refusals["request_too_large"], 1);
    let series = r#"peerlot_api_request_duration_seconds_count{method="/v1/peers"}"#;
    assert_eq!(scrape(metrics)[series], 2.0);
}

#[tokio::test]
async fn a_failing_node_says_so_and_hands_out_no_empty_list() {
    let cluster = Cluster::new();
    let mut nodes = cluster.start_converged(2).await;
    assert_eq!(get(&nodes[0], "/healthz").json(200)["health"], "ok");
    nodes[1].kill();
    let node = &nodes[0];
    let problem = node.problem("cut_off").await;
    wait_until("it refuses", async || get(node, "/v1/peers").code == 503).await;

    assert_eq!(get(node, "/healthz").json(503)["health"], "failing");
    assert_eq!(get(node, "/v1/status").json(200)["health"], "failing");
    for route in ["peers", "members", "prometheus"] {
        let target = format!("/v1/{route}?service=web");
        assert_mentions(&get(node, &target).error(503), &[&problem.message]);
        let regardless = get(node, &format!("{target}&require_healthy=false"));
        assert_eq!(regardless.json(200), json!([]));
    }
}

#[tokio::test]
async fn the_port_serves_no_host_that_could_be_rebound() {
    let (node, port) = start_with_port(&Cluster::new()).await;
    let ask = |target: &str, host: &str| {
        let mut stream = connect(port);
        let text = format!("GET {target} HTTP/1.1\r\nHost: {host}\r\nConnection: close\r\n\r\n");
        stream.write_all(text.as_bytes()).unwrap();
        Reply::read(stream)
    };
    ask("/v1/status", "localhost").json(200);
    ask("/v1/status", &port.to_string()).json(200);
    assert_mentions(&ask("/v1/status", "a.example").error(403), &["a.example"]);
    ask("http://a.example/v1/status", "localhost").error(403);
    assert_eq!(node.status().await.api_refusals["not_allowed"], 2);
}

#[tokio::test]
async fn http2_serves_the_same_routes_under_the_same_rule() {
    let (_node, port) = start_with_port(&Cluster::new()).await;
    let stream = tokio::net::TcpStream::connect(port).await.unwrap();
    let (sender, connection) = h2::client::handshake(stream).await.unwrap();
    tokio::spawn(connection);
    for (method, host, code, part) in [
        ("GET", "localhost", 200, "\"node-1\""),
        ("POST", "localhost", 405, "use GET"),
        ("GET", "a.example", 403, "a.example"),
    ] {
        let request = http::Request::builder().method(method);
        let request = request.uri(format!("http://{host}/v1/status")).body(());
        let mut sender = sender.clone().ready().await.unwrap();
        let (response, _) = sender.send_request(request.unwrap(), true).unwrap();
        let (head, mut body) = response.await.unwrap().into_parts();
        let mut text = Vec::new();
        while let Some(data) = body.data().await {
            text.extend(data.unwrap());
        }
        assert_eq!(head.status, code);
        assert_mentions(&String::from_utf8(text).unwrap(), &[part]);
    }
}

#[tokio::test]
async fn a_connection_takes_many_requests_in_any_pieces_and_ends_with_the_daemon() {
    let (mut node, port) = start_with_port(&Cluster::new()).await;
    let mut stream = connect(port);
    let request = "GET /v1/members HTTP/1.1\r\nHost: localhost\r\n\r\n";
    for byte in request.bytes() {
        stream.write_all(&[byte]).unwrap();
    }
    stream.write_all(request.repeat(499).as_bytes()).unwrap();
    let mut replies = String::new();
    while replies.matches("[]\n").count() < 500 {
        let mut buffer = [0; 16_384];
        let length = stream.read(&mut buffer).unwrap();
        assert_ne!(length, 0);
        replies += str::from_utf8(&buffer[..length]).unwrap();
    }
    node.client().leave().await.unwrap();
    assert_eq!(stream.read(&mut [0]).unwrap(), 0);
    assert!(node.process().exited().await.success());
}

#[tokio::test]
async fn silent_and_unfinished_requests_make_way_for_newcomers() {
    let (_node, port) = start_with_port(&Cluster::new()).await;
    let mut stuck = Vec::from_iter((0..256).map(|_| connect(port)));
    stuck[0].write_all(b"GET /healthz HTTP/1.1\r\nHo").unwrap();
    let mut newcomers = Vec::new();
    wait_until("two newcomers are served", async || {
        let mut stream = connect(port);
        let _ = stream.write_all(b"GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n");
        if stream.read_exact(&mut [0]).is_ok() {
            newcomers.push(stream);
        }
        newcomers.len() == 2
    })
    .await;
    for stream in &mut stuck[..2] {
        assert_eq!(stream.read(&mut [0]).unwrap(), 0);
    }
}
