//! A token as text, and each message of the exchange with an issuer.

#![no_main]
// The daemon uses the rest of these two files.
#![allow(dead_code)]

use libfuzzer_sys::fuzz_target;
use peerlot_fuzz::{Member, authority, authority_key, seed_corpus};
use prost::Message;

#[path = "../../../../daemon/enrol/token.rs"]
mod token;
#[path = "../../../../daemon/enrol/wire.rs"]
mod wire;

use token::{Fingerprint, Secret, Token};
use wire::{Answer, Binding, Grant, Greeting, Request};

const HERE: Binding = [1; 32];
/// The seeds are signed for this connection only.
const ELSEWHERE: Binding = [2; 32];

fn seeds() -> [Vec<u8>; 4] {
    let Member { key, certificate, .. } = Member::new(1);
    let token = Token {
        issuers: ["127.0.0.1:7470", "[::1]:7470", "localhost:7470"].map(String::from).into(),
        fingerprint: Fingerprint::of(&authority()),
        secret: Secret([3; 16]),
    };
    let request = Request {
        secret: token.secret.0.to_vec(),
        name: "a".into(),
        certificate: certificate.bytes().to_vec(),
        ..Request::default()
    };
    let grant = Grant { certificate, authorities: vec![authority()], ask_again_in: 1 };
    [
        token.reveal().into_bytes(),
        Greeting::new([(&authority_key(), &authority())], &ELSEWHERE).encode_to_vec(),
        request.signed(&key, &ELSEWHERE).encode_to_vec(),
        Answer::from(Ok(grant)).encode_to_vec(),
    ]
}

fuzz_target!(init: seed_corpus(seeds()), |input: &[u8]| {
    // As it is, and behind a right length and checksum.
    for text in [String::from_utf8_lossy(input).into_owned(), token::frame(input)] {
        if let Ok(token) = text.parse::<Token>() {
            let again: Token = token.reveal().parse().unwrap();
            assert_eq!((again.secret, again.fingerprint), (token.secret, token.fingerprint));
        }
    }
    if let Ok(greeting) = Greeting::decode(input) {
        assert!(!greeting.proves(|_| true, &HERE));
    }
    if let Ok(request) = Request::decode(input) {
        assert_eq!(request.sender(&HERE), None);
    }
    if let Ok(answer) = Answer::decode(input) {
        let member = Member::new(1);
        assert!(answer.outcome(member.key.id()).ok().is_none_or(|it| it.certificate == member.certificate));
    }
});
