//! Bytes from a peer: whatever they are, they decode to what was sent or are refused.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use peerlot_gossip::limits::MAX_ITEMS;
use peerlot_gossip::{
    Config, Counters, Intake, MAX_MESSAGE_BYTES, Message, Now, Offence, Refusal, Report,
};
use peerlot_identity::{AuthorityKey, Claims, Enrolment, NodeId, NodeKey, Record, Tags, Verifier};
use proptest::prelude::*;

const PEER: NodeId = NodeId::from_bytes([7; 32]);
const START: Now = Now {
    elapsed: Duration::ZERO,
    unix: 0,
};

fn authority() -> AuthorityKey {
    AuthorityKey::from_seed([1; 32])
}

fn record(sequence: u64) -> Arc<Record> {
    let key = NodeKey::from_seed([2; 32]);
    let enrolment = Enrolment {
        node: key.id(),
        name: "node".into(),
        not_before: 0,
        not_after: 100,
        tags: Tags::new(),
    };
    let claims = Claims {
        addresses: vec![([127, 0, 0, 1], 1).into()],
        sequence,
        expires: 100,
        ..Claims::default()
    };
    Arc::new(Record::sign(&key, &authority().issue(&enrolment).unwrap(), &claims).unwrap())
}

fn intake() -> Intake {
    Intake::new(
        &Config::default(),
        Verifier::new(vec![authority().authority(100)]),
        1,
    )
}

fn open(bytes: Bytes) -> Result<Option<Message>, Offence> {
    intake().open(START, PEER, bytes, &mut Counters::default())
}

fn news(records: Vec<Arc<Record>>) -> Bytes {
    Message::News {
        records,
        revocations: Vec::new(),
        reports: Vec::new(),
    }
    .encode()
}

fn one_of_each() -> Vec<Message> {
    let (records, revocations) = (
        vec![record(1), record(2)],
        vec![authority().revoke(PEER, 5)],
    );
    vec![
        Message::Hello {
            record: record(1),
            instance: 3,
        },
        Message::Ping,
        Message::Pong {
            members: 1,
            revocations: 2,
        },
        Message::Pull { count: 32 },
        Message::CatchUp {
            known: vec![1, u64::MAX],
            count: 9,
        },
        Message::Sample {
            records: records.clone(),
            revocations: revocations.clone(),
            more: true,
            partial: true,
        },
        Message::News {
            records,
            revocations,
            reports: vec![Report {
                subject: PEER,
                sequence: 4,
                witnessed: true,
            }],
        },
    ]
}

#[test]
fn every_kind_of_message_arrives_as_it_was_sent() {
    for message in one_of_each() {
        assert_eq!(
            format!("{:?}", open(message.encode()).unwrap().unwrap()),
            format!("{message:?}")
        );
    }
}

#[test]
fn the_encoding_is_that_of_the_first_release() {
    assert_eq!(Message::Ping.encode(), [0x12, 0][..]);
    assert_eq!(
        Message::Pull { count: 32 }.encode(),
        [0x22, 2, 0x08, 32][..]
    );
    assert_eq!(
        Message::Pong {
            members: 1,
            revocations: 0
        }
        .encode(),
        [0x1a, 9, 0x09, 1, 0, 0, 0, 0, 0, 0, 0][..]
    );
    let sample = Message::Sample {
        records: vec![],
        revocations: vec![],
        more: true,
        partial: true,
    };
    assert_eq!(sample.encode(), [0x32, 4, 0x18, 1, 0x20, 1][..]);
}

#[test]
fn too_many_bytes_or_records_are_an_offence() {
    for bytes in [
        vec![0; MAX_MESSAGE_BYTES + 1].into(),
        news(vec![record(1); MAX_ITEMS + 1]),
    ] {
        assert_eq!(open(bytes).unwrap_err(), Offence(Refusal::TooLarge));
    }
}

#[test]
fn a_peer_that_sends_too_much_is_refused_and_others_are_not() {
    let (mut intake, mut counters) = (intake(), Counters::default());
    let mut accepted = |peer, now| {
        (0..10_000)
            .filter(|_| {
                intake
                    .open(now, peer, Message::Ping.encode(), &mut counters)
                    .is_ok()
            })
            .count()
    };
    assert_eq!(accepted(PEER, START), 8000);
    assert_eq!(accepted(NodeId::from_bytes([8; 32]), START), 8000);
    assert_eq!(
        accepted(
            PEER,
            Now {
                elapsed: Duration::from_secs(1),
                ..START
            }
        ),
        200
    );
    assert_eq!(counters.refused(Refusal::PeerRate), 30_000 - 16_200);
}

#[test]
fn signature_checks_are_budgeted_for_each_peer() {
    let mut config = Config::default();
    config.sampler.memory = 1;
    let mut intake = Intake::new(&config, Verifier::new(vec![authority().authority(100)]), 1);
    let mut counters = Counters::default();
    for page in 0..18 {
        let records = (0..256).map(|place| record(page * 256 + place)).collect();
        intake
            .open(START, PEER, news(records), &mut counters)
            .unwrap();
    }
    assert_eq!(intake.verifier().signature_checks(), 4098);
    assert_eq!(counters.refused(Refusal::SignatureBudget), 18 * 256 - 4097);
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: prop::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn damage_never_yields_a_record_that_was_not_signed(
        which in 0..7usize,
        damage in prop::collection::vec((any::<prop::sample::Index>(), any::<u8>()), 1..4),
        length in prop::option::of(any::<prop::sample::Index>()),
    ) {
        let mut bytes = one_of_each()[which].encode().to_vec();
        for (place, byte) in damage {
            *place.get_mut(&mut bytes) = byte;
        }
        bytes.truncate(length.map_or(usize::MAX, |length| length.index(bytes.len())));
        let records = match open(bytes.into()) {
            Ok(Some(Message::Hello { record, .. })) => vec![record],
            Ok(Some(Message::Sample { records, .. } | Message::News { records, .. })) => records,
            _ => Vec::new(),
        };
        prop_assert!(records.iter().all(|opened| [record(1), record(2)].contains(opened)));
    }

    #[test]
    fn noise_is_refused_and_counted_or_decodes_stably(bytes in prop::collection::vec(any::<u8>(), 0..24)) {
        let mut counters = Counters::default();
        match intake().open(START, PEER, bytes.into(), &mut counters) {
            Ok(Some(message)) => prop_assert_eq!(open(message.encode()).unwrap().unwrap().encode(), message.encode()),
            _ => prop_assert!(counters.refusals().any(|(_, count)| count > 0)),
        }
    }
}
