//! What an authority signs, and the files that hold it. The first byte picks the decoder.

#![no_main]

use std::sync::LazyLock;

use libfuzzer_sys::fuzz_target;
use peerlot_fuzz::{
    AUTHORITY_SEED, Member, NOW, authority, authority_key, body_of, seal, seed_corpus,
};
use peerlot_identity::{
    Authority, AuthorityKey, Certificate, NodeKey, Revocation, Verifier, limits,
};
use pem_rfc7468::LineEnding;

const AS_SENT: u8 = 0;
const SIGNED_CERTIFICATE: u8 = 1;
const SIGNED_REVOCATION: u8 = 2;
const SIGNED_AUTHORITY: u8 = 3;
const FILE: u8 = 4;

static VERIFIER: LazyLock<Verifier> = LazyLock::new(|| Verifier::new(vec![authority()]));
static MEMBER: LazyLock<Member> = LazyLock::new(|| Member::new(1));
static REVOCATION: LazyLock<Revocation> =
    LazyLock::new(|| authority_key().revoke(MEMBER.key.id(), NOW));

fn seeds() -> [Vec<u8>; 8] {
    let (certificate, public) = (&MEMBER.certificate, authority().to_pem());
    let (_, signed_authority) = pem_rfc7468::decode_vec(public.as_bytes()).unwrap();
    [
        (AS_SENT, certificate.bytes().to_vec()),
        (AS_SENT, REVOCATION.bytes().to_vec()),
        (SIGNED_CERTIFICATE, body_of(certificate.bytes())),
        (SIGNED_REVOCATION, body_of(REVOCATION.bytes())),
        (SIGNED_AUTHORITY, body_of(&signed_authority)),
        (FILE, (certificate.to_pem() + &public).into()),
        (FILE, REVOCATION.to_pem().into()),
        (FILE, MEMBER.key.to_pem().into()),
    ]
    .map(|(decoder, bytes)| [&[decoder], &bytes[..]].concat())
}

fn check_certificate(body: &[u8]) {
    let signed = seal(AUTHORITY_SEED, "certificate", body);
    let Ok(certificate) = VERIFIER.certificate(&signed) else {
        return;
    };
    assert!(certificate.name().len() <= limits::MAX_NAME_BYTES);
    assert!(!certificate.name().contains(char::is_control));
    limits::check_fixed_tags(certificate.tags()).unwrap();
    // Any date must be printable.
    let _ = certificate
        .check_time(NOW)
        .map_err(|error| error.to_string());
    let reread = Certificate::from_pem(&certificate.to_pem(), &VERIFIER);
    assert_eq!(reread.unwrap(), certificate);
}

fn check_revocation(body: &[u8]) {
    if let Ok(revocation) = VERIFIER.revocation(&seal(AUTHORITY_SEED, "revocation", body)) {
        let reread = Revocation::from_pem(&revocation.to_pem(), &VERIFIER);
        assert_eq!(reread.unwrap().bytes(), revocation.bytes());
    }
}

fn check_authority(body: &[u8]) {
    let signed = seal(AUTHORITY_SEED, "authority", body);
    let text = pem_rfc7468::encode_string("PEERLOT AUTHORITY", LineEnding::LF, &signed);
    for found in Authority::from_pem(&text.unwrap()).unwrap_or_default() {
        assert_eq!(found.id(), VERIFIER.authorities()[0].id());
    }
}

fn check_file(text: &str) {
    let errors = [
        NodeKey::from_pem(text).err(),
        AuthorityKey::from_pem(text).err(),
        Authority::from_pem(text).err(),
        Certificate::from_pem(text, &VERIFIER).err(),
        Revocation::from_pem(text, &VERIFIER).err(),
    ];
    for error in errors.into_iter().flatten() {
        assert!(
            !error.to_string().contains('\x1b'),
            "a file drives the terminal"
        );
    }
}

fuzz_target!(init: seed_corpus(seeds()), |input: &[u8]| {
    match input {
        [AS_SENT, bytes @ ..] => {
            assert!(VERIFIER.certificate(bytes).is_err() || MEMBER.certificate.bytes() == bytes);
            assert!(VERIFIER.revocation(bytes).is_err() || REVOCATION.bytes() == bytes);
        }
        [SIGNED_CERTIFICATE, body @ ..] => check_certificate(body),
        [SIGNED_REVOCATION, body @ ..] => check_revocation(body),
        [SIGNED_AUTHORITY, body @ ..] => check_authority(body),
        [FILE, text @ ..] => check_file(&String::from_utf8_lossy(text)),
        _ => {}
    }
});
