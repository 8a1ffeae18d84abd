//! Makes the `:authority` header of incoming HTTP/2 acceptable, in place.
//!
//! On a Unix socket, gRPC's C core (Python, Ruby, C++, PHP) sends the percent-encoded path as the
//! authority, and the `h2` crate resets such a request before any service sees it. The API never
//! reads the authority, so this overwrites it with harmless bytes of the same length. Frame sizes
//! do not change, nothing is buffered, and the state is a few words.
//!
//! Two state machines do it. The outer one follows frames (RFC 9113, section 4.1) and steps over
//! all but header blocks. The inner one follows the fields of a block (RFC 7541, section 6). It
//! keeps no table: a later request that cites the field by index gets the rewritten entry from the
//! server's own table. A field whose *name* is cited from the dynamic table passes unchanged;
//! encoders have the shorter static index 1 for that.
//!
//! Malformed input needs no handling here, since the HTTP/2 server behind this rejects it.

#[cfg(test)]
mod tests;

const PREFACE_BYTES: usize = 24;
const FRAME_HEADER_BYTES: usize = 9;
const PRIORITY_BYTES: usize = 5;

const HEADERS: u8 = 0x1;
const CONTINUATION: u8 = 0x9;
const PADDED: u8 = 0x8;
const PRIORITY: u8 = 0x20;

const AUTHORITY_INDEX: usize = 1;
const AUTHORITY: &[u8] = b":authority";
const AUTHORITY_HUFFMAN: &[u8] = &[0xb8, 0x3b, 0x53, 0x39, 0xec, 0x32, 0x7d, 0x7f];

/// Follows the bytes that one client sends, from the first on.
pub struct Rewriter {
    frame: Frame,
    field: Field,
}

impl Default for Rewriter {
    fn default() -> Self {
        Self {
            frame: Frame::skipping(PREFACE_BYTES),
            field: Field::Start,
        }
    }
}

/// The position in the current frame.
enum Frame {
    Header {
        bytes: [u8; FRAME_HEADER_BYTES],
        filled: usize,
    },
    /// The first byte of a padded frame. `rest` follow it, starting with `priority` to step over.
    PadLength { priority: usize, rest: usize },
    /// What is left of the payload: bytes to step over, a piece of header block, and padding.
    Payload {
        before: usize,
        block: usize,
        after: usize,
    },
}

impl Frame {
    fn skipping(length: usize) -> Self {
        Self::payload(length, length, 0)
    }

    fn payload(length: usize, before: usize, padding: usize) -> Self {
        let before = before.min(length);
        let after = padding.min(length - before);
        Self::Payload {
            before,
            block: length - before - after,
            after,
        }
    }
}

impl Rewriter {
    /// Rewrites the next bytes of the connection, however they were split into reads.
    pub fn rewrite(&mut self, mut bytes: &mut [u8]) {
        while !bytes.is_empty() {
            let used = self.step(bytes);
            bytes = &mut bytes[used..];
        }
    }

    /// Handles a prefix of `input`, which is not empty, and returns its length.
    fn step(&mut self, input: &mut [u8]) -> usize {
        match &mut self.frame {
            Frame::Header { bytes, filled } => {
                let used = input.len().min(FRAME_HEADER_BYTES - *filled);
                bytes[*filled..][..used].copy_from_slice(&input[..used]);
                *filled += used;
                if *filled == FRAME_HEADER_BYTES {
                    let header = *bytes;
                    self.begin_frame(header);
                }
                used
            }
            &mut Frame::PadLength { priority, rest } => {
                self.frame = Frame::payload(rest, priority, input[0].into());
                1
            }
            Frame::Payload {
                before,
                block,
                after,
            } => {
                if *before > 0 {
                    take(before, input.len())
                } else if *block > 0 {
                    let used = take(block, input.len());
                    for byte in &mut input[..used] {
                        self.field = self.field.next(byte);
                    }
                    used
                } else if *after > 0 {
                    take(after, input.len())
                } else {
                    self.frame = Frame::Header {
                        bytes: [0; FRAME_HEADER_BYTES],
                        filled: 0,
                    };
                    0
                }
            }
        }
    }

    fn begin_frame(&mut self, header: [u8; FRAME_HEADER_BYTES]) {
        let [high, middle, low, kind, flags, ..] = header;
        let length = u32::from_be_bytes([0, high, middle, low]) as usize;
        self.frame = match kind {
            HEADERS => {
                self.field = Field::Start;
                let priority = if flags & PRIORITY == 0 {
                    0
                } else {
                    PRIORITY_BYTES
                };
                match length.checked_sub(1) {
                    Some(rest) if flags & PADDED != 0 => Frame::PadLength { priority, rest },
                    _ => Frame::payload(length, priority, 0),
                }
            }
            CONTINUATION => Frame::payload(length, 0, 0),
            _ => Frame::skipping(length),
        };
    }
}

fn take(remaining: &mut usize, available: usize) -> usize {
    let taken = available.min(*remaining);
    *remaining -= taken;
    taken
}

/// The position in the current header field.
#[derive(Clone, Copy)]
enum Field {
    Start,
    /// Inside an integer that did not fit its first byte.
    Integer {
        meaning: Meaning,
        value: usize,
        shift: u32,
    },
    /// At the first byte of a string.
    Length(Text),
    /// At byte `at` of a string.
    String {
        text: Text,
        huffman: bool,
        length: usize,
        at: usize,
    },
}

/// What an integer stands for.
#[derive(Clone, Copy)]
enum Meaning {
    /// The index of a whole field, or a table size: nothing follows.
    Complete,
    NameIndex,
    Length {
        text: Text,
        huffman: bool,
    },
}

/// What a string stands for.
#[derive(Clone, Copy, PartialEq)]
enum Text {
    /// A name that agrees with `:authority` so far.
    AuthorityName,
    OtherName,
    AuthorityValue,
    OtherValue,
}

impl Field {
    /// The position after `byte`, which is overwritten if it is part of an authority.
    fn next(self, byte: &mut u8) -> Self {
        match self {
            Self::Start => match *byte {
                0x80.. => Self::integer(Meaning::Complete, *byte, 0x7f),
                0x40.. => Self::integer(Meaning::NameIndex, *byte, 0x3f),
                0x20.. => Self::integer(Meaning::Complete, *byte, 0x1f),
                _ => Self::integer(Meaning::NameIndex, *byte, 0x0f),
            },
            Self::Length(text) => {
                let huffman = *byte & 0x80 != 0;
                Self::integer(Meaning::Length { text, huffman }, *byte, 0x7f)
            }
            Self::Integer {
                meaning,
                value,
                shift,
            } => {
                let digit = usize::from(*byte & 0x7f).unbounded_shl(shift);
                let value = value.saturating_add(digit);
                if *byte & 0x80 == 0 {
                    return Self::after_integer(meaning, value);
                }
                Self::Integer {
                    meaning,
                    value,
                    shift: shift.saturating_add(7),
                }
            }
            Self::String {
                mut text,
                huffman,
                length,
                at,
            } => {
                match text {
                    Text::AuthorityName => {
                        let name = if huffman {
                            AUTHORITY_HUFFMAN
                        } else {
                            AUTHORITY
                        };
                        if name.len() != length || name[at] != *byte {
                            text = Text::OtherName;
                        }
                    }
                    Text::AuthorityValue if huffman => *byte = huffman_filler(at, length),
                    Text::AuthorityValue => *byte = b'x',
                    Text::OtherName | Text::OtherValue => {}
                }
                Self::string(text, huffman, length, at + 1)
            }
        }
    }

    /// Starts an integer in the bits of `byte` under `mask`; all ones means that more bytes follow.
    fn integer(meaning: Meaning, byte: u8, mask: u8) -> Self {
        let value = usize::from(byte & mask);
        if byte & mask < mask {
            return Self::after_integer(meaning, value);
        }
        Self::Integer {
            meaning,
            value,
            shift: 0,
        }
    }

    fn after_integer(meaning: Meaning, value: usize) -> Self {
        match (meaning, value) {
            (Meaning::Complete, _) => Self::Start,
            (Meaning::NameIndex, 0) => Self::Length(Text::AuthorityName),
            (Meaning::NameIndex, AUTHORITY_INDEX) => Self::Length(Text::AuthorityValue),
            (Meaning::NameIndex, _) => Self::Length(Text::OtherValue),
            (Meaning::Length { text, huffman }, length) => Self::string(text, huffman, length, 0),
        }
    }

    fn string(text: Text, huffman: bool, length: usize, at: usize) -> Self {
        if at < length {
            return Self::String {
                text,
                huffman,
                length,
                at,
            };
        }
        match text {
            Text::AuthorityName if length > 0 => Self::Length(Text::AuthorityValue),
            Text::AuthorityName | Text::OtherName => Self::Length(Text::OtherValue),
            Text::AuthorityValue | Text::OtherValue => Self::Start,
        }
    }
}

/// Byte `at` of a Huffman string of `length` bytes that decodes to `~~~…`, perhaps ending in `X`.
///
/// The server's table must keep every entry that the client's does, so the filler may not decode
/// to more characters than the original. No character of an authority has a longer code than the
/// 13 bits of `~`. Padding is at most 7 bits, so a remainder of 8 or more takes an 8-bit `X`.
fn huffman_filler(at: usize, length: usize) -> u8 {
    const TILDE: u16 = 0x1ffd;
    const X: u8 = 0xfc;
    // The pattern repeats every 13 bytes, so only the distance from the end needs to be exact.
    let first_bit = at % 13 * 8;
    let end_bit = first_bit + (length - at).min(26) * 8;
    let tail_bit = end_bit - end_bit % 13;
    (first_bit..first_bit + 8).fold(0, |byte, bit| {
        let set = match bit.checked_sub(tail_bit) {
            None => TILDE >> (12 - bit % 13) & 1 == 1,
            Some(offset @ ..8) if end_bit - tail_bit >= 8 => X >> (7 - offset) & 1 == 1,
            Some(_) => true,
        };
        byte << 1 | u8::from(set)
    })
}
