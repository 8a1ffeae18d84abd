use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use tokio::io::AsyncWriteExt;

use super::*;

const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
const END_HEADERS: u8 = 0x4;
const DATA: u8 = 0x0;
const SETTINGS: u8 = 0x4;

/// `:method: POST`, `:scheme: http` and `:path: /`, from the static table.
const REQUEST_LINE: [u8; 3] = [0x83, 0x86, 0x84];

fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    let length = (payload.len() as u32).to_be_bytes();
    [&length[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat()
}

fn integer(pattern: u8, mask: u8, value: usize) -> Vec<u8> {
    let Some(mut rest) = value.checked_sub(mask.into()) else {
        return vec![pattern | value as u8];
    };
    let mut bytes = vec![pattern | mask];
    while rest >= 0x80 {
        bytes.push(rest as u8 | 0x80);
        rest >>= 7;
    }
    bytes.push(rest as u8);
    bytes
}

fn string(huffman: bool, bytes: &[u8]) -> Vec<u8> {
    let length = integer(u8::from(huffman) << 7, 0x7f, bytes.len());
    [&length, bytes].concat()
}

fn rewritten(mut bytes: Vec<u8>, read_size: usize) -> Vec<u8> {
    let mut rewriter = Rewriter::default();
    for read in bytes.chunks_mut(read_size) {
        rewriter.rewrite(read);
    }
    bytes
}

/// The authority of each request that the real HTTP/2 server accepts from these header blocks.
async fn authorities_served(blocks: &[Vec<u8>], rewrite: bool) -> Vec<String> {
    let mut bytes = [PREFACE, &frame(SETTINGS, 0, 0, &[])].concat();
    let last = [&REQUEST_LINE[..], &[0x00, 3], b"end", &[0]].concat();
    for (block, stream) in blocks.iter().chain([&last]).zip((1..).step_by(2)) {
        bytes.extend(frame(HEADERS, END_HEADERS, stream, block));
    }
    let bytes = if rewrite { rewritten(bytes, 5) } else { bytes };

    let (mut client, server) = tokio::io::duplex(1 << 16);
    client.write_all(&bytes).await.unwrap();
    let mut connection = h2::server::handshake(server).await.unwrap();
    let mut authorities = Vec::new();
    loop {
        let (request, _) = connection.accept().await.unwrap().unwrap();
        if request.headers().contains_key("end") {
            return authorities;
        }
        authorities.push(request.uri().authority().unwrap().to_string());
    }
}

#[tokio::test]
async fn the_server_accepts_what_grpcio_sends_only_once_it_is_rewritten() {
    let name = string(false, AUTHORITY);
    let value = string(false, b"run%2Fapi.sock");
    let literal = [&REQUEST_LINE[..], &[0x40], &name, &value].concat();
    let by_index = [&REQUEST_LINE[..], &[0x80 | 62]].concat();
    let blocks = [literal, by_index];

    assert!(authorities_served(&blocks, false).await.is_empty());
    let filler = "x".repeat(14);
    assert_eq!(authorities_served(&blocks, true).await, [&*filler; 2]);
}

#[tokio::test]
async fn a_huffman_value_of_any_length_becomes_the_shortest_valid_authority() {
    for length in 1..150_usize {
        let name = string(true, AUTHORITY_HUFFMAN);
        let value = string(true, &vec![0x55; length]);
        let block = [&REQUEST_LINE[..], &[0x40], &name, &value].concat();
        let [authority] = authorities_served(&[block], true).await.try_into().unwrap();
        assert_eq!(authority.len(), (length * 8 - 7).div_ceil(13));
    }
}

/// One field as it is sent, and as it should arrive.
fn field() -> impl Strategy<Value = (Vec<u8>, Vec<u8>)> {
    let unchanged = |bytes: Vec<u8>| (bytes.clone(), bytes);
    let name = prop_oneof![
        Just((AUTHORITY_INDEX, vec![], true)),
        Just((0, string(false, AUTHORITY), true)),
        Just((0, string(true, AUTHORITY_HUFFMAN), true)),
        (2..300_usize).prop_map(|index| (index, vec![], false)),
        "(:authorit|:authoritx|:authorityy|[a-z]{0,12})".prop_map(|name| (
            0,
            string(false, name.as_bytes()),
            false
        )),
    ];
    let indexing = prop_oneof![Just((0x40, 0x3f)), Just((0x00, 0x0f)), Just((0x10, 0x0f))];
    let literal = (indexing, name, vec(any::<u8>(), 0..200)).prop_map(
        |((pattern, mask), (index, name, is_authority), value)| {
            let head = [integer(pattern, mask, index), name].concat();
            let with = |value: &[u8]| [head.clone(), string(false, value)].concat();
            let filler = vec![b'x'; value.len()];
            (
                with(&value),
                with(if is_authority { &filler } else { &value }),
            )
        },
    );
    prop_oneof![
        (1..300_usize).prop_map(move |index| unchanged(integer(0x80, 0x7f, index))),
        (0..5000_usize).prop_map(move |size| unchanged(integer(0x20, 0x1f, size))),
        literal,
    ]
}

/// How a header block is cut into frames.
#[derive(Clone, Debug)]
struct Framing {
    padding: Option<u8>,
    priority: bool,
    piece: usize,
}

impl Framing {
    fn frames(&self, block: &[u8]) -> Vec<u8> {
        let (first, rest) = block.split_at(self.piece.min(block.len()));
        let (mut flags, mut payload) = (0, Vec::new());
        if let Some(padding) = self.padding {
            flags |= PADDED;
            payload.push(padding);
        }
        if self.priority {
            flags |= PRIORITY;
            payload.extend([0x41; PRIORITY_BYTES]);
        }
        payload.extend(first);
        payload.extend(vec![0x41; self.padding.unwrap_or(0).into()]);

        let mut bytes = frame(HEADERS, flags, 1, &payload);
        for piece in rest.chunks(self.piece) {
            bytes.extend(frame(CONTINUATION, 0, 1, piece));
        }
        bytes
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn only_authorities_change_however_the_bytes_are_framed_and_read(
        requests in vec((vec(field(), 0..8), any::<Option<u8>>(), any::<bool>(), 1..300_usize), 1..4),
        read_size in 1..100_usize,
    ) {
        let (mut sent, mut expected) = (PREFACE.to_vec(), PREFACE.to_vec());
        for (fields, padding, priority, piece) in requests {
            let framing = Framing { padding, priority, piece };
            let (before, after): (Vec<_>, Vec<_>) = fields.into_iter().unzip();
            let headers = framing.frames(&before.concat());
            // A body that looks like headers must pass untouched.
            let body = frame(DATA, 0, 1, &headers);
            sent.extend([headers, body.clone()].concat());
            expected.extend([framing.frames(&after.concat()), body].concat());
        }
        prop_assert_eq!(rewritten(sent, read_size), expected);
    }

    #[test]
    fn garbage_is_rewritten_the_same_way_however_it_is_read(
        frames in vec((0..10_u8, any::<u8>(), vec(prop_oneof![any::<u8>(), Just(0xff), Just(0x41)], 0..60)), 0..8),
        read_size in 1..40_usize,
    ) {
        let mut bytes = PREFACE.to_vec();
        for (kind, flags, payload) in frames {
            bytes.extend(frame(kind | 1, flags, 1, &payload));
        }
        prop_assert_eq!(rewritten(bytes.clone(), read_size), rewritten(bytes, usize::MAX));
    }
}
