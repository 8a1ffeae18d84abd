//! The state file: any bytes, and any body behind a right checksum.

#![no_main]

use libfuzzer_sys::fuzz_target;
use peerlot_fuzz::{Member, NOW, authority_key, seed_corpus};

#[path = "../../../../daemon/state/format.rs"]
mod format;

use format::State;

fn seeds() -> [Vec<u8>; 2] {
    let Member { key, address, .. } = Member::new(1);
    let state = State {
        sequence: NOW,
        sampling: true,
        peers: vec![(key.id(), vec![address, "[::1]:7470".parse().unwrap()])],
        revocations: vec![authority_key().revoke(key.id(), NOW).bytes().clone()],
    };
    let (file, empty) = (state.encode(), format::frame(1, &[]));
    let checksum = size_of::<u64>();
    let body = file[empty.len() - checksum..file.len() - checksum].to_vec();
    [file, body]
}

fuzz_target!(init: seed_corpus(seeds()), |input: &[u8]| {
    for file in [input, &format::frame(1, input)] {
        if let Ok(state) = State::decode(file) {
            assert_eq!(State::decode(&state.encode()), Ok(state));
        }
    }
});
