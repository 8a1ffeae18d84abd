//! The crate as its users see it: sign, store, relay, verify.

use peerlot_identity::limits::*;
use peerlot_identity::*;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

const NOW: u64 = 1_800_000_000;
const YEAR: u64 = 365 * 86_400;

fn authority() -> AuthorityKey {
    AuthorityKey::from_seed([1; 32])
}

fn key() -> NodeKey {
    NodeKey::from_seed([2; 32])
}

fn verifier() -> Verifier {
    Verifier::new(vec![authority().authority(NOW + YEAR)])
}

fn enrolment() -> Enrolment {
    Enrolment {
        node: key().id(),
        name: "node-017".into(),
        not_before: NOW,
        not_after: NOW + YEAR,
        tags: Tags::new(),
    }
}

fn claims() -> Claims {
    Claims {
        addresses: vec!["127.0.0.1:7470".parse().unwrap()],
        sequence: NOW,
        issued: NOW,
        expires: NOW + 3600,
        ..Claims::default()
    }
}

fn sign(enrolment: &Enrolment, claims: &Claims) -> Result<Record, InvalidField> {
    Record::sign(&key(), &authority().issue(enrolment)?, claims)
}

fn record() -> Record {
    sign(&enrolment(), &claims()).unwrap()
}

fn tags(pairs: &[(&str, &str)]) -> Tags {
    pairs.iter().map(|&(k, v)| (k.into(), v.into())).collect()
}

#[test]
fn a_typical_record_is_small_and_arrives_as_it_was_signed() {
    let record = record();
    assert!(record.bytes().len() <= 230, "{}", record.bytes().len());
    assert_eq!(*verifier().record(record.bytes()).unwrap(), record);
    assert_eq!(record.fingerprint(), fingerprint(record.bytes()));
}

#[test]
fn a_record_at_every_limit_fits() {
    // Long values first, as they take the longest length prefixes.
    let full = |count: usize, bytes: usize| -> Tags {
        let mut spare = bytes - 3 * count;
        let tag = |index| {
            let extra = spare.min(127);
            spare -= extra;
            (format!("{index:02}"), "v".repeat(1 + extra))
        };
        (0..count).map(tag).collect()
    };
    let enrolment = Enrolment {
        name: "n".repeat(MAX_NAME_BYTES),
        tags: full(MAX_FIXED_TAGS, MAX_FIXED_TAGS_BYTES),
        ..enrolment()
    };
    let claims = Claims {
        addresses: vec!["[::1]:7470".parse().unwrap(); MAX_ADDRESSES],
        tags: full(MAX_TAGS, MAX_TAGS_BYTES),
        sequence: u64::MAX,
        expires: NOW + MAX_RECORD_LIFETIME,
        left: true,
        ..claims()
    };
    let record = sign(&enrolment, &claims).unwrap();
    assert_eq!(*verifier().record(record.bytes()).unwrap(), record);
}

#[test]
fn no_altered_bit_is_accepted_even_when_the_original_is_cached() {
    let (record, mut verifier) = (record(), verifier());
    verifier.record(record.bytes()).unwrap();
    for bit in 0..record.bytes().len() * 8 {
        let mut altered = record.bytes().to_vec();
        altered[bit / 8] ^= 1 << (bit % 8);
        assert!(verifier.record(&altered).is_err(), "bit {bit}");
    }
}

#[test]
fn known_bytes_cost_no_signature_check() {
    let mut verifier = verifier();
    let newer = Claims {
        sequence: NOW + 1,
        ..claims()
    };
    let newer = sign(&enrolment(), &newer).unwrap();
    for (record, total) in [(record(), 2), (record(), 2), (newer, 3)] {
        verifier.record(record.bytes()).unwrap();
        assert_eq!(verifier.signature_checks(), total);
    }
}

#[test]
fn only_trusted_authorities_are_believed_and_two_can_overlap() {
    let other = AuthorityKey::from_seed([9; 32]);
    let certificate = other.issue(&enrolment()).unwrap();
    let foreign = Record::sign(&key(), &certificate, &claims()).unwrap();
    let revocation = other.revoke(key().id(), NOW);
    let unknown = VerifyError::UnknownAuthority(other.id());
    assert_eq!(verifier().record(foreign.bytes()).unwrap_err(), unknown);
    assert_eq!(verifier().revocation(revocation.bytes()), Err(unknown));

    let file = authority().authority(NOW + YEAR).to_pem() + &other.authority(NOW + YEAR).to_pem();
    let mut both = Verifier::new(Authority::from_pem(&file).unwrap());
    both.record(foreign.bytes()).unwrap();
    both.record(record().bytes()).unwrap();
    assert_eq!(both.revocation(revocation.bytes()), Ok(revocation));
}

#[test]
fn a_certificate_cannot_outlive_its_authority() {
    let mut verifier = Verifier::new(vec![authority().authority(NOW + 5)]);
    let error = verifier.record(record().bytes()).unwrap_err();
    assert_eq!(error, VerifyError::OutlivesAuthority(NOW + 5));
}

#[test]
fn a_certificate_is_not_a_revocation() {
    let record = record();
    assert!(verifier().revocation(record.certificate().bytes()).is_err());
}

#[test]
fn the_certificates_tags_and_expiry_override_the_nodes() {
    let enrolment = Enrolment {
        tags: tags(&[("capacity", "1")]),
        not_after: NOW + 10,
        ..enrolment()
    };
    let claims = Claims {
        tags: tags(&[("capacity", "999"), ("zone", "a")]),
        ..claims()
    };
    let sent = sign(&enrolment, &claims).unwrap();
    let record = verifier().record(sent.bytes()).unwrap();
    assert_eq!(record.tags(), &tags(&[("capacity", "1"), ("zone", "a")]));
    assert_eq!(record.expires(), NOW + 10);
}

#[test]
fn clocks_may_differ_by_minutes_and_a_wrong_one_is_shown() {
    let record = record();
    assert_eq!(record.check_time(NOW - MAX_CLOCK_SKEW), Ok(()));
    assert_eq!(record.check_time(NOW + 3599), Ok(()));
    let expired = record.check_time(NOW + 3600);
    assert!(matches!(expired, Err(TimeError::Expired { .. })));
    assert_eq!(
        record.check_time(0).unwrap_err().to_string(),
        "not yet valid: it starts at 2027-01-15T08:00:00Z, \
         and this machine's clock says 1970-01-01T00:00:00Z"
    );
    assert!(Timestamp(u64::MAX).to_string().contains("9999"));
}

#[test]
fn what_could_mislead_a_reader_or_a_dialler_is_not_signed() {
    for name in ["", " ", "a\nb", "\x1b[31m", "a\u{202e}b", "a\u{9b}"] {
        let enrolment = Enrolment {
            name: name.into(),
            ..enrolment()
        };
        assert!(authority().issue(&enrolment).is_err(), "{name:?}");
    }
    for address in ["[::]:1", "127.0.0.1:0", "[ff01::1]:1", "[::ffff:0.0.0.0]:1"] {
        let claims = Claims {
            addresses: vec![address.parse().unwrap()],
            ..claims()
        };
        assert!(sign(&enrolment(), &claims).is_err(), "{address}");
    }
    let weak = Enrolment {
        node: NodeId::from_bytes([0; 32]),
        ..enrolment()
    };
    assert_eq!(authority().issue(&weak), Err(InvalidField::UnusableKey));
}

#[test]
fn a_handshake_signature_binds_key_and_message() {
    let signature = key().sign_handshake(b"hello");
    assert!(key().id().verify_handshake(b"hello", &signature));
    assert!(!key().id().verify_handshake(b"other", &signature));
    assert!(!key().id().verify_handshake(b"hello", &signature[1..]));
    let other = NodeKey::from_seed([3; 32]);
    assert!(!other.id().verify_handshake(b"hello", &signature));
    assert_ne!(key().derive_secret("a"), key().derive_secret("b"));
    assert_ne!(key().derive_secret("a"), other.derive_secret("a"));
}

#[test]
fn pasted_files_read_like_clean_ones() {
    let certificate = record().certificate().clone();
    let pastes: [fn(String) -> String; 6] = [
        |text| text,
        |text| text.replace('\n', "\r\n"),
        |text| text.replace('\n', " "),
        |text| text.replace('\n', "  \n\n\t "),
        |text| format!("\u{feff}Here it is:\n{text}Regards"),
        |text| text.repeat(2),
    ];
    for paste in pastes {
        let read = NodeKey::from_pem(&paste(key().to_pem())).unwrap();
        assert_eq!(read.id(), key().id());
        let read = Certificate::from_pem(&paste(certificate.to_pem()), &verifier());
        assert_eq!(read.unwrap(), certificate);
    }
}

#[test]
fn a_swapped_or_cut_file_is_named_as_such() {
    let complaint = |text: &str| NodeKey::from_pem(text).unwrap_err().to_string();
    let two_keys = key().to_pem() + &NodeKey::from_seed([3; 32]).to_pem();
    for (text, expected) in [
        (authority().to_pem(), "holds an authority's private key"),
        (record().certificate().to_pem(), "a node's certificate"),
        (key().to_pem()[..60].into(), "cut short"),
        (key().to_pem().replace("MC4C", "MC*C"), "damaged"),
        (two_keys, "more than once"),
        ("\n".into(), "empty"),
        ("hello".into(), "-----BEGIN PRIVATE KEY-----"),
    ] {
        assert!(complaint(&text).contains(expected), "{}", complaint(&text));
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(7),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn arbitrary_bytes_are_refused(body in prop::collection::vec(any::<u8>(), 0..400)) {
        let bytes = [&[8, 1], &body[..]].concat();
        let mut verifier = verifier();
        prop_assert!(verifier.record(&bytes).is_err());
        prop_assert!(verifier.certificate(&bytes).is_err());
        prop_assert!(verifier.revocation(&bytes).is_err());
    }

    #[test]
    fn no_splice_gives_a_second_valid_encoding(
        at: prop::sample::Index,
        removed in 0..4usize,
        inserted in prop::collection::vec(any::<u8>(), 0..4),
    ) {
        let original = record().bytes().to_vec();
        let mut bytes = original.clone();
        let start = at.index(bytes.len() + 1);
        bytes.splice(start..(start + removed).min(original.len()), inserted);
        prop_assert_eq!(verifier().record(&bytes).is_ok(), bytes == original);
    }

    #[test]
    fn a_damaged_file_never_reads_as_another_certificate(at: prop::sample::Index, junk in ".{0,3}") {
        let certificate = record().certificate().clone();
        let mut text = certificate.to_pem();
        let at = at.index(text.len());
        text.replace_range(at..=at, &junk);
        if let Ok(read) = Certificate::from_pem(&text, &verifier()) {
            prop_assert_eq!(read, certificate);
        }
    }

    #[test]
    fn whatever_can_be_signed_verifies_unchanged(
        addresses in prop::collection::vec(any::<std::net::SocketAddr>(), 0..3),
        tags in prop::collection::btree_map("[a-zé]{1,8}", "\\PC{0,12}", 0..5),
        sequence: u64,
        left: bool,
    ) {
        let claims = Claims { addresses, tags, sequence, left, ..claims() };
        let record = sign(&enrolment(), &claims);
        prop_assume!(record.is_ok());
        let record = record.unwrap();
        prop_assert_eq!(&*verifier().record(record.bytes()).unwrap(), &record);
    }
}
