//! What only a signer with its own encoder could send.

use prost::Message;

use super::*;
use crate::envelope::{FORMAT_VERSION, seal, seal_encoded};
use crate::wire::{self, RecordBody};
use crate::{AuthorityKey, InvalidField, NodeKey, Tags};

struct Member {
    key: NodeKey,
    certificate: Certificate,
    verifier: Verifier,
}

impl Member {
    fn new() -> Self {
        let (authority, key) = (
            AuthorityKey::from_seed([1; 32]),
            NodeKey::from_seed([2; 32]),
        );
        let enrolment = Enrolment {
            node: key.id(),
            name: "a".into(),
            not_before: 0,
            not_after: 100,
            tags: Tags::new(),
        };
        Self {
            key,
            certificate: authority.issue(&enrolment).unwrap(),
            verifier: Verifier::new(vec![authority.authority(100)]),
        }
    }

    fn body(&self) -> RecordBody {
        RecordBody {
            version: FORMAT_VERSION,
            certificate: self.certificate.bytes().to_vec(),
            lifetime: 10,
            ..RecordBody::default()
        }
    }

    fn sign(&self, purpose: Purpose, body: &impl Message) -> Bytes {
        seal(&self.key.0, purpose, self.certificate.authority(), body)
    }
}

fn refusal(change: impl FnOnce(&mut RecordBody)) -> VerifyError {
    let mut member = Member::new();
    let mut body = member.body();
    change(&mut body);
    let bytes = member.sign(Purpose::Record, &body);
    let error = member.verifier.record(&bytes).unwrap_err();
    assert_eq!(member.verifier.signature_checks(), 0, "shape comes first");
    error
}

#[test]
fn a_well_signed_record_out_of_bounds_is_refused_before_any_signature_check() {
    let address = |text: &str| wire::encode_address(&text.parse().unwrap());
    let tag = |value: &str| wire::encode_tags(&Tags::from([("k".into(), value.into())]));

    let error = refusal(|body| body.version = 2);
    assert_eq!(error, VerifyError::UnsupportedVersion(2));
    let error = refusal(|body| body.lifetime = 1 << 40);
    assert_eq!(error, InvalidField::Lifetime(1 << 40).into());
    for error in [
        refusal(|body| body.addresses = vec![address("0.0.0.0:1")]),
        refusal(|body| body.addresses = vec![address("127.0.0.1:1"); 9]),
        refusal(|body| body.tags = tag("\x1b[2J")),
    ] {
        assert!(matches!(error, VerifyError::Invalid(_)), "{error}");
    }
    for error in [
        refusal(|body| body.issued = u64::MAX),
        refusal(|body| body.addresses = vec![address("[::ffff:127.0.0.1]:1")]),
        refusal(|body| body.addresses = vec![vec![1; 7]]),
        refusal(|body| body.tags = tag("a").into_iter().chain(tag("b")).collect()),
    ] {
        assert!(matches!(error, VerifyError::Malformed(_)), "{error}");
    }
}

#[test]
fn a_signature_made_for_another_purpose_is_refused() {
    let mut member = Member::new();
    let bytes = member.sign(Purpose::Certificate, &member.body());
    let error = member.verifier.record(&bytes).unwrap_err();
    assert_eq!(error, VerifyError::BadSignature);
}

#[test]
fn a_members_certificate_is_useless_to_another_key() {
    let mut member = Member::new();
    member.key = NodeKey::from_seed([3; 32]);
    let bytes = member.sign(Purpose::Record, &member.body());
    let error = member.verifier.record(&bytes).unwrap_err();
    assert_eq!(error, VerifyError::BadSignature);
}

#[test]
fn fields_of_a_later_release_survive_relaying() {
    #[derive(Message)]
    struct LaterBody {
        #[prost(uint32, tag = "1")]
        version: u32,
        #[prost(bytes = "vec", tag = "2")]
        certificate: Vec<u8>,
        #[prost(string, tag = "40")]
        novelty: String,
    }
    let mut member = Member::new();
    let body = LaterBody {
        version: FORMAT_VERSION,
        certificate: member.certificate.bytes().to_vec(),
        novelty: "new".into(),
    };
    let bytes = member.sign(Purpose::Record, &body);
    assert_eq!(member.verifier.record(&bytes).unwrap().bytes(), &bytes);
}

#[test]
fn a_malformed_list_of_services_counts_as_empty_and_the_record_stands() {
    let list = |services: &[(&str, u32)]| {
        let service = |&(name, port): &(&str, u32)| wire::Service {
            name: name.into(),
            port,
        };
        let services = services.iter().map(service).collect();
        wire::ServiceList { services }.encode_to_vec()
    };
    let mut member = Member::new();
    let mut services_in = |field: Vec<u8>| {
        let body = [member.body().encode_to_vec(), field].concat();
        let authority = member.certificate.authority();
        let bytes = seal_encoded(&member.key.0, Purpose::Record, authority, &body);
        member.verifier.record(&bytes).unwrap().services().len()
    };
    assert_eq!(services_in(list(&[("db", 1), ("web", 65_535)])), 2);
    let names = Vec::from_iter((10..43).map(|n| n.to_string()));
    for field in [
        list(&[("web", 1), ("db", 1)]),
        list(&[("web", 1), ("web", 2)]),
        list(&[("Web", 1)]),
        list(&[("\x1b[2J", 1)]),
        list(&[("web", 0)]),
        list(&[("web", 65_537)]),
        list(&Vec::from_iter(names.iter().map(|name| (&**name, 1)))),
        // The field as a number, and a name that is not UTF-8.
        vec![9 << 3, 1],
        vec![9 << 3 | 2, 5, 10, 1, 0xff, 16, 1],
    ] {
        assert_eq!(services_in(field.clone()), 0, "{field:?}");
    }
}

#[test]
fn the_cache_is_bounded_and_keeps_what_is_in_use() {
    let digest = |number: usize| Sha256::digest(number.to_le_bytes()).into();
    let mut verified = Verified::default();
    for number in 2..5 * GENERATION {
        if number % 1000 == 2 {
            assert!(number == 2 || verified.contains(&digest(0)));
            verified.insert(digest(0));
        }
        verified.insert(digest(number));
    }
    assert!(verified.current.len() + verified.previous.len() <= 2 * GENERATION);
    assert!(!verified.contains(&digest(2)));
}
