//! Taking in records, from bytes to the memory, beside their bare signature checks.
//!
//! `cargo bench -p peerlot-gossip --features criterion --bench intake`

#[path = "../tests/receiver/mod.rs"]
mod receiver;

use criterion::{BatchSize, Criterion, Throughput};
use ed25519_dalek::{SIGNATURE_LENGTH, Signature, Signer, SigningKey, VerifyingKey};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use receiver::{Receiver, news, records};

/// A full message.
const RECORDS: u16 = 256;

/// A check with nothing around it: the key is already decompressed, and the message assembled.
struct BareCheck(VerifyingKey, Vec<u8>, Signature);

impl BareCheck {
    fn like(signed: &[u8], rng: &mut StdRng) -> Self {
        let key = SigningKey::from_bytes(&rng.random());
        let body = &signed[..signed.len() - SIGNATURE_LENGTH];
        Self(key.verifying_key(), body.to_vec(), key.sign(body))
    }

    fn run(Self(key, body, signature): &Self) {
        key.verify_strict(body, signature).unwrap();
    }
}

fn main() {
    let rng = &mut StdRng::seed_from_u64(1);
    let signed = records(RECORDS, 1);
    let (first, next) = (news(&signed), news(&records(RECORDS, 2)));
    let (mut of_records, mut of_certificates) = (Vec::new(), Vec::new());
    for record in &signed {
        of_records.push(BareCheck::like(record.bytes(), rng));
        of_certificates.push(BareCheck::like(record.certificate().bytes(), rng));
    }

    let mut criterion = Criterion::default().configure_from_args();
    let mut group = criterion.benchmark_group("records");
    group.throughput(Throughput::Elements(RECORDS.into()));
    let cases = [
        (
            "new member",
            None,
            &first,
            &[&of_certificates, &of_records][..],
        ),
        ("new record", Some(&first), &next, &[&of_records]),
        ("known record", Some(&first), &first, &[]),
    ];
    for (name, earlier, message, floor) in cases {
        let checks = || floor.iter().copied().flatten();
        let expected_checks = checks().count() as u64;
        if expected_checks > 0 {
            group.bench_function(format!("{name}, bare checks"), |bencher| {
                bencher.iter(|| checks().for_each(BareCheck::run));
            });
        }
        let prepare = || {
            let mut receiver = Receiver::new();
            if let Some(earlier) = earlier {
                receiver.take(earlier);
            }
            receiver
        };
        let take = |receiver: &mut Receiver| {
            assert_eq!(receiver.take(message), expected_checks);
            assert_eq!(receiver.node.peers().count(), usize::from(RECORDS));
        };
        group.sample_size(20).bench_function(name, |bencher| {
            bencher.iter_batched_ref(prepare, take, BatchSize::PerIteration);
        });
    }
    group.finish();
    criterion.final_summary();
}
