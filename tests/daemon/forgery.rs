//! What a certified member cannot get a daemon to count, serve or relay.

use std::fs;
use std::net::SocketAddr;
use std::time::SystemTime;

use bytes::Bytes;
use ed25519_dalek::{Signer, SigningKey};
use peerlot_gossip::MAX_MESSAGE_BYTES;
use peerlot_identity::{Authority, AuthorityKey, Claims, Enrolment, NodeKey, Record, Tags};
use peerlot_transport::{Credentials, Endpoint, Link, Options};
use prost::encoding::bytes::encode;

use crate::common::{Cluster, Node, in_time, wait_until};

const SIGNATURE_BYTES: usize = 64;
/// Field numbers of `Frame`, in `gossip.proto`. Frames are built by hand, since the daemon's own
/// types cannot hold a forgery.
const CATCH_UP: u32 = 5;
const SAMPLE: u32 = 6;
const NEWS: u32 = 7;

fn frame(kind: u32, body: Vec<u8>) -> Bytes {
    let mut frame = Vec::new();
    encode(kind, &body, &mut frame);
    frame.into()
}

fn carrying(kind: u32, record: &[u8]) -> Bytes {
    let mut body = Vec::new();
    encode(1, &record.to_vec(), &mut body);
    frame(kind, body)
}

struct Forger {
    authority: AuthorityKey,
    endpoint: Endpoint,
    /// Where its records say that their owners are.
    address: SocketAddr,
    now: u64,
}

impl Forger {
    fn new(cluster: &Cluster) -> Self {
        let read = |name| fs::read_to_string(cluster.authority().join(name)).unwrap();
        let authority = AuthorityKey::from_pem(&read("authority.key")).unwrap();
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs();
        let address = cluster.address();
        let credentials = Credentials {
            key: NodeKey::from_seed([1; 32]),
            certificate: record(&authority, 1, "forger", address, now)
                .certificate()
                .clone(),
            authorities: Authority::from_pem(&read("authority.cert")).unwrap(),
        };
        let options = Options {
            offload: true,
            max_message_bytes: MAX_MESSAGE_BYTES,
        };
        let endpoint = Endpoint::bind(address, credentials, options).unwrap();
        Self {
            authority,
            endpoint,
            address: cluster.address(),
            now,
        }
    }

    fn record(&self, seed: u8, name: &str) -> Record {
        record(&self.authority, seed, name, self.address, self.now)
    }

    /// The record's body with `extra` after it, signed by the key with this seed.
    fn sign_again(&self, record: &Record, extra: &[u8], seed: u8) -> Vec<u8> {
        let body = [
            &record.bytes()[..record.bytes().len() - SIGNATURE_BYTES],
            extra,
        ]
        .concat();
        let signed = [b"peerlot record\0", self.authority.id().as_bytes(), &body].concat();
        [
            body,
            SigningKey::from_bytes(&[seed; 32]).sign(&signed).to_vec(),
        ]
        .concat()
    }

    async fn push(&self, node: &Node, message: Bytes) -> Link {
        let link = self.endpoint.dial(node.address, None).await.unwrap();
        link.send(message).await.unwrap();
        link
    }

    /// Everything that the node would pass on to a newcomer.
    async fn fetch(&self, node: &Node) -> Bytes {
        let hundred_records = vec![0x10, 100];
        let link = self.push(node, frame(CATCH_UP, hundred_records)).await;
        loop {
            let message = in_time("a sample arrives", link.receive()).await.unwrap();
            if u32::from(message[0] >> 3) == SAMPLE {
                return message;
            }
        }
    }

    /// Has the node ask for records, and answers with this one.
    async fn answer_with(&self, node: &Node, record: &[u8]) -> Link {
        let (client, address) = (node.client().clone(), self.endpoint.local_addr());
        tokio::spawn(async move { client.join(address.to_string()).await });
        let link = self.endpoint.accept().await.unwrap().unwrap();
        while u32::from(link.receive().await.unwrap()[0] >> 3) != CATCH_UP {}
        link.send(carrying(SAMPLE, record)).await.unwrap();
        link
    }
}

fn record(
    authority: &AuthorityKey,
    seed: u8,
    name: &str,
    address: SocketAddr,
    issued: u64,
) -> Record {
    let key = NodeKey::from_seed([seed; 32]);
    let expires = issued + 3600;
    let enrolment = Enrolment {
        node: key.id(),
        name: name.into(),
        not_before: issued,
        not_after: expires,
        tags: Tags::new(),
    };
    let claims = Claims {
        addresses: vec![address],
        sequence: 1,
        issued,
        expires,
        ..Claims::default()
    };
    Record::sign(&key, &authority.issue(&enrolment).unwrap(), &claims).unwrap()
}

fn contains(haystack: &[u8], needle: &[u8]) -> bool {
    haystack
        .windows(needle.len())
        .any(|window| window == needle)
}

/// Two daemons that are slow to withhold, since no record's owner answers here.
async fn patient_pair() -> (Cluster, Vec<Node>) {
    let cluster = Cluster::new().with("PEERLOT_GOSSIP__PROBE_TIMEOUT", "30s");
    let nodes = cluster.start_converged(2).await;
    (cluster, nodes)
}

#[tokio::test]
async fn a_forged_altered_expired_or_foreign_record_is_never_counted_served_or_relayed() {
    let (cluster, nodes) = patient_pair().await;
    let forger = Forger::new(&cluster);
    let mut altered = forger.record(3, "bad-altered").bytes().to_vec();
    let last_of_body = altered.len() - SIGNATURE_BYTES - 1;
    altered[last_of_body] ^= 1;
    let foreign = record(
        &AuthorityKey::from_seed([9; 32]),
        4,
        "bad-foreign",
        forger.address,
        forger.now,
    );
    let expired = record(
        &forger.authority,
        5,
        "bad-expired",
        forger.address,
        forger.now - 86_400,
    );
    let bad = [
        (
            "bad_signature",
            forger.sign_again(&forger.record(2, "bad-forged"), &[], 1),
        ),
        ("bad_signature", altered),
        ("unknown_authority", foreign.bytes().to_vec()),
        ("expired", expired.bytes().to_vec()),
    ];

    for (reason, record) in &bad {
        for asked in [false, true] {
            let refused = async || nodes[0].status().await.refusals[*reason];
            let before = refused().await;
            let _link = match asked {
                true => forger.answer_with(&nodes[0], record).await,
                false => forger.push(&nodes[0], carrying(NEWS, record)).await,
            };
            wait_until(&format!("it is refused as {reason}"), async || {
                refused().await > before
            })
            .await;
        }
    }

    // A good record takes the same road, and arrives after any bad one would have.
    let _link = forger
        .push(&nodes[0], carrying(NEWS, forger.record(6, "good").bytes()))
        .await;
    for node in &nodes {
        wait_until("the good record is served", async || {
            node.member_names().await.contains("good")
        })
        .await;
        assert_eq!(node.member_names().await.len(), 2);
        assert_eq!(node.status().await.counters["admissions"], 2);
        let relayed = forger.fetch(node).await;
        assert!(contains(&relayed, b"good") && !contains(&relayed, b"bad-"));
        let heard = node
            .client()
            .audit()
            .await
            .unwrap()
            .evidence
            .unwrap()
            .members;
        assert!(
            !heard.iter().any(|member| member.name.starts_with("bad-")),
            "{heard:?}"
        );
    }
}

#[tokio::test]
async fn what_a_later_release_adds_is_ignored_and_survives_relaying() {
    let (cluster, nodes) = patient_pair().await;
    let forger = Forger::new(&cluster);
    let mut new_field = Vec::new();
    encode(99, &b"from the future".to_vec(), &mut new_field);
    let record = forger.sign_again(&forger.record(2, "newer"), &new_field, 2);

    let link = forger.push(&nodes[0], frame(50, new_field.clone())).await;
    link.send([&carrying(NEWS, &record)[..], &new_field].concat().into())
        .await
        .unwrap();
    wait_until("the record is relayed", async || {
        nodes[1].member_names().await.contains("newer")
    })
    .await;
    assert!(contains(&forger.fetch(&nodes[1]).await, &record));
    assert_eq!(nodes[0].status().await.refusals["unknown_message"], 1);
}
