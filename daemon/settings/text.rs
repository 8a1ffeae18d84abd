//! Reading a small text file, however an editor saved it.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use super::spelling;

/// A hundred times the largest settings, key or certificate file in real use.
const MAX_FILE_BYTES: u64 = 256 * 1024;

/// The text of a file in UTF-8 or UTF-16, without a byte-order mark and with Unix line ends.
pub fn read_text(path: &Path) -> io::Result<String> {
    let mut bytes = Vec::new();
    let mut file = File::open(path)?.take(MAX_FILE_BYTES + 1);
    if file.read_to_end(&mut bytes)? as u64 > MAX_FILE_BYTES {
        let limit = MAX_FILE_BYTES / 1024;
        return Err(invalid(format!("it is over the limit of {limit} KiB")));
    }
    decode_text(&bytes)
}

/// The same, from the file's bytes.
pub fn decode_text(bytes: &[u8]) -> io::Result<String> {
    let text = decode(bytes)?;
    // DOS tools end a file with Ctrl-Z, and some editors pad it with zeros.
    let text = text.trim_end_matches(['\0', '\u{1a}']);
    if text.contains('\0') {
        return Err(invalid(
            "it is not text in UTF-8 or UTF-16; save it as UTF-8",
        ));
    }
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    // Files that were joined have a mark where each began.
    let lines = text.split_inclusive('\n');
    Ok(lines
        .map(|line| line.trim_start_matches('\u{feff}'))
        .collect())
}

fn decode(bytes: &[u8]) -> io::Result<String> {
    // These files start with ASCII, so even without a mark a zero byte gives UTF-16 away.
    let unit: fn([u8; 2]) -> u16 = match bytes {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => u16::from_be_bytes,
        _ => return decode_utf8(bytes),
    };
    let (pairs, odd_byte) = bytes.as_chunks();
    match char::decode_utf16(pairs.iter().copied().map(unit)).collect() {
        Ok(text) if odd_byte.is_empty() => Ok(text),
        _ => Err(invalid(
            "it starts as UTF-16 but does not go on so; save it as UTF-8",
        )),
    }
}

/// Other bytes are read as Latin-1 where they mean nothing: in a comment, or around PEM blocks.
/// Anywhere else the code page would be a guess.
fn decode_utf8(bytes: &[u8]) -> io::Result<String> {
    if let Ok(text) = str::from_utf8(bytes) {
        return Ok(text.to_owned());
    }
    let is_pem = bytes.windows(11).any(|it| it == b"-----BEGIN ");
    let comments = spelling::comments(bytes);
    let (mut text, mut at) = (String::new(), 0);
    for chunk in bytes.utf8_chunks() {
        text.push_str(chunk.valid());
        at += chunk.valid().len();
        let next = comments.get(comments.partition_point(|comment| comment.end <= at));
        if !(chunk.invalid().is_empty() || is_pem || next.is_some_and(|it| it.contains(&at))) {
            let line = 1 + text.matches('\n').count();
            return Err(invalid(format!(
                "line {line} is not UTF-8; save it as UTF-8"
            )));
        }
        text.extend(chunk.invalid().iter().copied().map(char::from));
        at += chunk.invalid().len();
    }
    Ok(text)
}

fn invalid(message: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, message.into())
}
