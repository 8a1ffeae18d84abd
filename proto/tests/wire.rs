//! What the daemon sends and signs is, byte for byte, what the `.proto` files describe.
//!
//! Every field here has a value of its own, since a default one would not be encoded.

use std::sync::Arc;

use ed25519_dalek::{Signer, SigningKey};
use peerlot_gossip::{Message, Report};
use peerlot_identity::{
    AuthorityKey, Certificate, Claims, Enrolment, NodeKey, Record, Revocation, Services, Tags,
};
use prost::Message as _;
use sha2::{Digest, Sha256};
use wire::frame::Kind;

mod wire {
    include!(concat!(env!("OUT_DIR"), "/peerlot.wire.v1.rs"));
}

const AUTHORITY: [u8; 32] = [1; 32];
const NODE: [u8; 32] = [2; 32];

fn certificate() -> Certificate {
    let enrolment = Enrolment {
        node: NodeKey::from_seed(NODE).id(),
        name: "web-1".into(),
        not_before: 100,
        not_after: 5_000,
        tags: Tags::from([("zone".into(), "b".into())]),
    };
    let authority = AuthorityKey::from_seed(AUTHORITY);
    authority.issue(&enrolment).unwrap()
}

fn record() -> Arc<Record> {
    let addresses = ["127.0.0.1:258", "[::1]:772"];
    let claims = Claims {
        addresses: addresses.map(|address| address.parse().unwrap()).into(),
        tags: Tags::from([("role".into(), "cache".into())]),
        sequence: 7,
        issued: 200,
        expires: 800,
        left: true,
    };
    Arc::new(Record::sign(&NodeKey::from_seed(NODE), &certificate(), &claims).unwrap())
}

fn revocation() -> Revocation {
    AuthorityKey::from_seed(AUTHORITY).revoke(NodeKey::from_seed(NODE).id(), 300)
}

fn public_key(seed: [u8; 32]) -> Vec<u8> {
    let key = SigningKey::from_bytes(&seed).verifying_key();
    key.as_bytes().to_vec()
}

fn authority_id() -> Vec<u8> {
    Sha256::digest(public_key(AUTHORITY))[..8].to_vec()
}

fn tag(key: &str, value: &str) -> wire::Tag {
    wire::Tag {
        key: key.into(),
        value: value.into(),
    }
}

/// Follows the recipe at the top of `identity.proto`.
fn signed(seed: [u8; 32], label: &str, body: impl prost::Message) -> Vec<u8> {
    let body = body.encode_to_vec();
    let message = [label.as_bytes(), &[0], &authority_id(), &body].concat();
    let signature = SigningKey::from_bytes(&seed).sign(&message);
    [body, signature.to_vec()].concat()
}

#[track_caller]
fn assert_encodes_as(message: Message, kind: Kind) {
    let frame = wire::Frame { kind: Some(kind) };
    assert_eq!(message.encode(), frame.encode_to_vec());
}

#[test]
fn an_authority_is_as_described() {
    let body = wire::AuthorityBody {
        version: 1,
        key: public_key(AUTHORITY),
        not_after: 9_000,
    };
    let bytes = signed(AUTHORITY, "peerlot authority", body);
    let pem = AuthorityKey::from_seed(AUTHORITY).authority(9_000).to_pem();
    let (_label, written) = pem_rfc7468::decode_vec(pem.as_bytes()).unwrap();
    assert_eq!(written, bytes);
}

#[test]
fn a_certificate_is_as_described() {
    let body = wire::CertificateBody {
        version: 1,
        authority: authority_id(),
        node: public_key(NODE),
        name: "web-1".into(),
        not_before: 100,
        not_after: 5_000,
        tags: vec![tag("zone", "b")],
    };
    let bytes = signed(AUTHORITY, "peerlot certificate", body);
    assert_eq!(*certificate().bytes(), bytes);
}

#[test]
fn a_record_is_as_described() {
    let body = wire::RecordBody {
        version: 1,
        certificate: certificate().bytes().to_vec(),
        addresses: vec![
            vec![127, 0, 0, 1, 1, 2],
            [&[0; 15][..], &[1, 3, 4]].concat(),
        ],
        tags: vec![tag("role", "cache")],
        sequence: 7,
        issued: 200,
        lifetime: 600,
        left: true,
        services: Vec::new(),
    };
    assert_eq!(*record().bytes(), signed(NODE, "peerlot record", body));
}

#[test]
fn services_are_as_described() {
    let service = |name: &str, port| wire::Service {
        name: name.into(),
        port,
    };
    let body = wire::RecordBody {
        version: 1,
        certificate: certificate().bytes().to_vec(),
        services: vec![service("db", 5432), service("web", 80)],
        ..Default::default()
    };
    let services = Services::from([("web".into(), 80), ("db".into(), 5432)]);
    let (key, claims) = (NodeKey::from_seed(NODE), Claims::default());
    let record = Record::sign_with_services(&key, &certificate(), &claims, &services).unwrap();
    assert_eq!(*record.bytes(), signed(NODE, "peerlot record", body));
}

#[test]
fn a_revocation_is_as_described() {
    let body = wire::RevocationBody {
        version: 1,
        authority: authority_id(),
        node: public_key(NODE),
        issued: 300,
    };
    let bytes = signed(AUTHORITY, "peerlot revocation", body);
    assert_eq!(*revocation().bytes(), bytes);
}

#[test]
fn greetings_and_probes_are_as_described() {
    assert_encodes_as(
        Message::Hello {
            record: record(),
            instance: 11,
        },
        Kind::Hello(wire::Hello {
            record: record().bytes().to_vec(),
            instance: 11,
        }),
    );
    assert_encodes_as(Message::Ping, Kind::Ping(wire::Ping::default()));
    assert_encodes_as(
        Message::Pong {
            members: 12,
            revocations: 13,
        },
        Kind::Pong(wire::Pong {
            members: 12,
            revocations: 13,
        }),
    );
}

#[test]
fn short_ids_are_as_described() {
    let pull = wire::Pull { count: 9, ids: 18 };
    assert_encodes_as(Message::list(18, 9), Kind::Pull(pull));
    let short = u64::from_be_bytes(public_key(NODE)[..8].try_into().unwrap());
    assert_eq!(peerlot_gossip::short_id(&record().id()), short);
    let (live, absent) = (vec![short, 19], vec![20]);
    let message = Message::ids(live.clone(), absent.clone());
    assert_encodes_as(message, Kind::Ids(wire::Ids { live, absent }));
    let fetch = wire::Fetch { ids: vec![short] };
    assert_encodes_as(Message::fetch(vec![short]), Kind::Fetch(fetch));
}

#[test]
fn checkups_are_as_described() {
    for dial_back in [false, true] {
        let checkup = true;
        let ping = wire::Ping { checkup, dial_back };
        assert_encodes_as(Message::checkup(dial_back), Kind::Ping(ping));
    }
    for reached in [None, Some(false), Some(true)] {
        let opinion = wire::Opinion { unix: 17, reached };
        assert_encodes_as(Message::opinion(17, reached), Kind::Opinion(opinion));
    }
}

#[test]
fn requests_and_samples_are_as_described() {
    assert_encodes_as(
        Message::Pull { count: 32 },
        Kind::Pull(wire::Pull { count: 32, ids: 0 }),
    );
    assert_encodes_as(
        Message::CatchUp {
            known: vec![14, u64::MAX],
            count: 15,
        },
        Kind::CatchUp(wire::CatchUp {
            known: vec![14, u64::MAX],
            count: 15,
        }),
    );
    for (more, partial) in [(true, false), (false, true)] {
        assert_encodes_as(
            Message::Sample {
                records: vec![record()],
                revocations: vec![revocation()],
                more,
                partial,
            },
            Kind::Sample(wire::Sample {
                records: vec![record().bytes().to_vec()],
                revocations: vec![revocation().bytes().to_vec()],
                more,
                partial,
            }),
        );
    }
}

#[test]
fn news_is_as_described() {
    assert_encodes_as(
        Message::News {
            records: vec![record()],
            revocations: vec![revocation()],
            reports: vec![Report {
                subject: record().id(),
                sequence: 16,
                witnessed: true,
            }],
        },
        Kind::News(wire::News {
            records: vec![record().bytes().to_vec()],
            revocations: vec![revocation().bytes().to_vec()],
            reports: vec![wire::Report {
                subject: public_key(NODE),
                sequence: 16,
                witnessed: true,
            }],
        }),
    );
}
