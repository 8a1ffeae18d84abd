//! The daemon's exchange with an issuer is, byte for byte, what `enrolment.proto` describes.

use ed25519_dalek::{Signer, SigningKey};
use peerlot_identity::{AuthorityKey, Certificate, Enrolment, NodeKey, Tags};
use prost::Message as _;

mod wire {
    include!(concat!(env!("OUT_DIR"), "/enrolment/peerlot.wire.v1.rs"));
}

// The daemon is no library, and uses the rest of this file itself.
#[allow(dead_code)]
#[path = "../../daemon/enrol/wire.rs"]
mod exchange;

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

#[test]
fn the_exchange_with_an_issuer_is_as_described() {
    let (key, binding) = (AuthorityKey::from_seed(AUTHORITY), [7; 32]);
    let authority = key.authority(9_000);
    let proof = |seed, label: &[u8]| {
        let message = [label, b"peerlot enrolment\0", &binding].concat();
        SigningKey::from_bytes(&seed)
            .sign(&message)
            .to_bytes()
            .to_vec()
    };

    let described = wire::Greeting {
        proofs: vec![wire::Proof {
            authority: authority.bytes().to_vec(),
            signature: proof(AUTHORITY, b"peerlot issuer\0"),
        }],
    };
    let sent = exchange::Greeting::new([(&key, &authority)], &binding);
    assert_eq!(sent.encode_to_vec(), described.encode_to_vec());

    let described = wire::CertificateRequest {
        node: NodeKey::from_seed(NODE).id().as_bytes().to_vec(),
        signature: proof(NODE, b"peerlot handshake\0"),
        secret: vec![3],
        name: "web-1".into(),
        name_is_default: true,
        certificate: vec![4],
        trusted: vec![vec![5]],
    };
    let sent = exchange::Request {
        secret: vec![3],
        name: "web-1".into(),
        name_is_default: true,
        certificate: vec![4],
        trusted: vec![vec![5]],
        ..Default::default()
    };
    assert_eq!(
        sent.signed(&NodeKey::from_seed(NODE), &binding)
            .encode_to_vec(),
        described.encode_to_vec()
    );

    let described = wire::CertificateAnswer {
        refusal: 0,
        certificate: certificate().bytes().to_vec(),
        authorities: vec![authority.bytes().to_vec()],
        ask_again_in: 6,
    };
    let grant = exchange::Grant {
        certificate: certificate(),
        authorities: vec![authority],
        ask_again_in: 6,
    };
    assert_eq!(
        exchange::Answer::from(Ok(grant)).encode_to_vec(),
        described.encode_to_vec()
    );
    for number in 1..100 {
        let name = wire::CertificateRefusal::try_from(number).map(|it| format!("{it:?}"));
        assert_eq!(
            exchange::Refusal::try_from(number).map(|it| format!("{it:?}")),
            name
        );
    }
}
