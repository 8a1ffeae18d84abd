//! Real endpoints on loopback.

mod handshakes;
mod messages;
mod visits;

use peerlot_identity::{AuthorityKey, Enrolment, Tags};

use super::*;

const LIMIT: usize = 256 * 1024;
const OPTIONS: Options = Options {
    offload: true,
    max_message_bytes: LIMIT,
};

fn authority(cluster: u8) -> AuthorityKey {
    AuthorityKey::from_seed([cluster; 32])
}

fn valid_between(cluster: u8, node: u8, not_before: u64, not_after: u64) -> Credentials {
    let key = NodeKey::from_seed([node; 32]);
    let enrolment = Enrolment {
        node: key.id(),
        name: format!("node-{node}"),
        not_before,
        not_after,
        tags: Tags::new(),
    };
    Credentials {
        key,
        certificate: authority(cluster).issue(&enrolment).unwrap(),
        authorities: vec![authority(cluster).authority(u64::MAX)],
    }
}

fn member(node: u8) -> Credentials {
    valid_between(0, node, 0, u64::MAX)
}

fn id(node: u8) -> NodeId {
    NodeKey::from_seed([node; 32]).id()
}

fn bind_at(address: &str, credentials: Credentials) -> Endpoint {
    Endpoint::bind(address.parse().unwrap(), credentials, OPTIONS).unwrap()
}

fn bind(credentials: Credentials) -> Endpoint {
    bind_at("127.0.0.1:0", credentials)
}

/// The dialler's end and the listener's.
async fn connect(dialler: &Endpoint, listener: &Endpoint) -> (Link, Link) {
    let out = dialler.dial(listener.local_addr(), None).await.unwrap();
    (out, listener.accept().await.unwrap().unwrap())
}

async fn until(condition: impl Fn() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(30);
    while !condition() {
        assert!(Instant::now() < deadline, "the condition never held");
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
}
