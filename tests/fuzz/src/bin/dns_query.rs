//! A packet to the DNS port, and the reply to it.

#![no_main]

use libfuzzer_sys::fuzz_target;
use peerlot_fuzz::seed_corpus;
use simple_dns::rdata::{A, RData};
use simple_dns::{CLASS, RCODE, ResourceRecord};

#[path = "../../../../daemon/api/dns/message.rs"]
mod message;

use message::{Answer, Question, Transport};

fn seeds() -> [Vec<u8>; 2] {
    let question = b"\x03web\x07service\x07peerlot\0\0\x21\0\x01";
    let cookie = b"\0\0\x29\x04\xd0\0\0\x80\0\0\x0c\0\x0a\0\x08abcdefgh";
    let header = |additional| [0, 7, 1, 0, 0, 1, 0, 0, 0, 0, 0, additional];
    [
        [&header(0)[..], question].concat(),
        [&header(1)[..], question, cookie].concat(),
    ]
}

fuzz_target!(init: seed_corpus(seeds()), |query: &[u8]| {
    for transport in [Transport::Udp, Transport::Tcp] {
        let mut room = 512;
        // More than the smallest reply holds.
        let resolve = |question: &Question| {
            room = question.room;
            let address = RData::A(A { address: u16::from(question.kind).into() });
            let record = ResourceRecord::new(question.name.clone(), CLASS::IN, 0, address);
            Answer {
                records: vec![record.clone(); 20],
                additional: vec![record; 20],
                ..RCODE::NoError.into()
            }
        };
        let Some((reply, code)) = message::reply(query, transport, resolve) else { return };
        assert!(reply.len() <= room);
        assert_eq!(reply[..2], query[..2]);
        assert_ne!(code, RCODE::ServerFailure);
        assert!(message::reply(&reply, transport, |_| unreachable!()).is_none());
    }
});
