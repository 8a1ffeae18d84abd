//! Records: any bytes as they arrive, and any body that a member signs.

#![no_main]

use std::sync::{LazyLock, Mutex};

use libfuzzer_sys::fuzz_target;
use peerlot_fuzz::{Member, NOW, authority, body_of, seal, seed_corpus};
use peerlot_identity::{Claims, Record, Services, Tags, Verifier, limits};

const SIGNER: u8 = 1;

static VERIFIER: LazyLock<Mutex<Verifier>> =
    LazyLock::new(|| Verifier::new(vec![authority()]).into());
static GENUINE: LazyLock<[Record; 3]> = LazyLock::new(|| {
    let member = Member::new(SIGNER);
    let leave = member.record(|claims| {
        claims.addresses.push("[::1]:7470".parse().unwrap());
        claims.tags.insert("café".into(), "☕".into());
        claims.left = true;
    });
    let services = Services::from([("db".into(), 5432), ("web".into(), 80)]);
    let (key, certificate) = (&member.key, &member.certificate);
    let offer = Record::sign_with_services(key, certificate, &Claims::default(), &services);
    [member.record(|_| {}), leave, offer.unwrap()]
});

fn seeds() -> impl Iterator<Item = Vec<u8>> {
    let signed = GENUINE.iter().map(Record::bytes);
    signed.flat_map(|bytes| [bytes.to_vec(), body_of(bytes)])
}

fuzz_target!(init: seed_corpus(seeds()), |input: &[u8]| {
    let mut verifier = VERIFIER.lock().unwrap();
    if let Ok(record) = verifier.record(input) {
        assert!(GENUINE.contains(&record), "a forgery was accepted");
    }

    let signed = seal([SIGNER; 32], "record", input);
    let Ok(record) = verifier.record(&signed) else { return };
    assert_eq!(record.bytes(), &signed);
    assert_eq!(record.certificate(), GENUINE[0].certificate());
    assert!(record.addresses().len() <= limits::MAX_ADDRESSES);
    for &address in record.addresses() {
        limits::check_address(address).unwrap();
    }
    for (key, value) in record.tags() {
        assert!(!key.chars().chain(value.chars()).any(char::is_control));
    }
    limits::check_services(record.services(), &Tags::new()).unwrap();
    assert_eq!(record.tags()["capacity"], "4", "the authority's tag holds");
    if record.check_time(NOW).is_ok() {
        assert!(record.expires() - NOW <= limits::MAX_RECORD_LIFETIME + limits::MAX_CLOCK_SKEW);
    }
});
