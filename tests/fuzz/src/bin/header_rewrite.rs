//! The rewrite of `:authority` on the API's socket. The first byte is the size of each read, and
//! the rest is what a client sends after the HTTP/2 preface.

#![no_main]

use libfuzzer_sys::fuzz_target;
use peerlot_fuzz::seed_corpus;

#[path = "../../../../daemon/api/authority/mod.rs"]
mod authority;

const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
const HEADERS: u8 = 0x1;
const CONTINUATION: u8 = 0x9;

fn seeds() -> [Vec<u8>; 3] {
    let frame = |kind, flags, payload: &[u8]| {
        [
            &[0, 0, payload.len() as u8, kind, flags, 0, 0, 0, 1],
            payload,
        ]
        .concat()
    };
    let by_name = frame(HEADERS, 0x04, b"\x83\x40\x0a:authority\x07tmp%2Fa");
    let padded = frame(HEADERS, 0x2c, b"\x02\0\0\0\0\0\x41\x83\xff\xff\xff\0\0");
    let first = frame(HEADERS, 0, b"\x00\x88\xb8\x3b\x53\x39");
    let second = frame(CONTINUATION, 0x04, b"\xec\x32\x7d\x7f\x02%2");
    [by_name, padded, [first, second].concat()].map(|frames| [&[3], &frames[..]].concat())
}

fn rewritten(frames: &[u8], read_size: usize) -> Vec<u8> {
    let mut bytes = [PREFACE, frames].concat();
    let mut rewriter = authority::Rewriter::default();
    for read in bytes.chunks_mut(read_size) {
        rewriter.rewrite(read);
    }
    assert!(bytes.starts_with(PREFACE));
    bytes.split_off(PREFACE.len())
}

/// The bytes with the payload of each header frame blanked, which is all that may change.
fn outside_header_blocks(frames: &[u8]) -> Vec<u8> {
    let mut bytes = frames.to_vec();
    let mut rest = &mut bytes[..];
    while let Some((&mut [high, middle, low, kind, ..], after)) = rest.split_first_chunk_mut::<9>()
    {
        let length = u32::from_be_bytes([0, high, middle, low]) as usize;
        let (payload, next) = after.split_at_mut(length.min(after.len()));
        if matches!(kind, HEADERS | CONTINUATION) {
            payload.fill(0);
        }
        rest = next;
    }
    bytes
}

fuzz_target!(init: seed_corpus(seeds()), |input: &[u8]| {
    let Some((&read_size, sent)) = input.split_first() else { return };
    let whole = rewritten(sent, usize::MAX);
    assert_eq!(rewritten(sent, usize::from(read_size) + 1), whole);
    assert_eq!(rewritten(&whole, usize::MAX), whole);
    assert_eq!(outside_header_blocks(&whole), outside_header_blocks(sent));
});
