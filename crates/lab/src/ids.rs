//! Id files: one id a line, however the file was saved.

use std::io::Read;
use std::path::Path;
use std::str::Utf8Chunk;

use anyhow::{Context, Result, bail, ensure};
use foldhash::HashMap;

/// The ids of a file, numbered from 0 in order of first appearance.
#[derive(Debug, PartialEq)]
pub struct IdFile {
    /// The text of each distinct id, by its number.
    pub names: Vec<String>,
    /// One number for each line that is not blank or a comment.
    pub stream: Vec<u64>,
}

/// Reads an id file, or standard input for `-`. The result holds at least one id.
pub fn read(path: &Path) -> Result<IdFile> {
    let (source, bytes) = if path == Path::new("-") {
        let mut bytes = Vec::new();
        let read = std::io::stdin().read_to_end(&mut bytes);
        ("standard input".to_owned(), read.map(|_| bytes))
    } else {
        (path.display().to_string(), std::fs::read(path))
    };
    bytes
        .map_err(anyhow::Error::from)
        .and_then(|bytes| parse(&decode(&bytes)?))
        .with_context(|| format!("cannot read ids from {source}"))
}

/// Decodes UTF-8 or UTF-16. Without a byte-order mark, UTF-16 shows by its zero bytes.
fn decode(bytes: &[u8]) -> Result<String> {
    match bytes {
        [0xFF, 0xFE, 0, 0, ..] | [0, 0, 0xFE, 0xFF, ..] => bail!("it is UTF-32; save it as UTF-8"),
        [0x1F, 0x8B, ..] => bail!("it is compressed; pipe it through zcat and read `-`"),
        [0xFF, 0xFE, ..] | [1..=0xFF, 0, ..] => decode_utf16(bytes, u16::from_le_bytes),
        [0xFE, 0xFF, ..] | [0, 1..=0xFF, ..] => decode_utf16(bytes, u16::from_be_bytes),
        _ => decode_utf8(bytes),
    }
}

/// A comment may be in any code page.
fn decode_utf8(bytes: &[u8]) -> Result<String> {
    let lines = bytes.split(|&byte| byte == b'\n');
    for (number, line) in (1..).zip(lines) {
        for part in line.split(|&byte| byte == b'\r') {
            let chunk = part.utf8_chunks().next();
            let is_sound =
                |it: Utf8Chunk| it.invalid().is_empty() || comment_start(it.valid()).is_some();
            ensure!(
                chunk.is_none_or(is_sound),
                "line {number} is neither UTF-8 nor UTF-16; save the file as UTF-8"
            );
        }
    }
    Ok(String::from_utf8_lossy(bytes).into_owned())
}

/// Joined files have byte-order marks in the middle, and DOS tools end a file with Ctrl-Z.
fn is_padding(c: char) -> bool {
    c.is_whitespace() || matches!(c, '\u{FEFF}' | '\u{200B}' | '\u{1A}')
}

/// A `#` starts a comment at the start of a line, or between spaces. `host #2` is an id.
fn comment_start(line: &str) -> Option<usize> {
    line.match_indices('#').map(|(at, _)| at).find(|&at| {
        let (before, after) = (&line[..at], &line[at + 1..]);
        before.chars().all(is_padding)
            || before.ends_with(is_padding) && after.starts_with(is_padding)
    })
}

fn decode_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String> {
    let (pairs, rest) = bytes.as_chunks();
    ensure!(rest.is_empty(), "it starts as UTF-16 but is cut short");
    char::decode_utf16(pairs.iter().copied().map(unit))
        .collect::<Result<_, _>>()
        .context("it starts as UTF-16 but is damaged")
}

fn parse(text: &str) -> Result<IdFile> {
    let mut numbers = HashMap::default();
    let (mut names, mut stream) = (Vec::new(), Vec::new());
    let lines = text.lines().flat_map(|line| line.split('\r'));
    for (number, line) in (1..).zip(lines) {
        let id = line[..comment_start(line).unwrap_or(line.len())].trim_matches(is_padding);
        ensure!(
            !id.contains(|c: char| c.is_control() && c != '\t'),
            "line {number} holds a control character; expected text with one id a line"
        );
        if !id.is_empty() {
            stream.push(*numbers.entry(id).or_insert_with(|| {
                names.push(id.to_owned());
                names.len() as u64 - 1
            }));
        }
    }
    ensure!(
        !stream.is_empty(),
        "it is empty, or has only # comments; expected one id a line"
    );
    Ok(IdFile { names, stream })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn load(bytes: &[u8]) -> Result<IdFile> {
        parse(&decode(bytes)?)
    }

    fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
        text.encode_utf16().flat_map(bytes).collect()
    }

    #[test]
    fn a_file_reads_alike_however_it_was_saved() {
        let clean = IdFile {
            names: vec!["a".into(), "zoë".into()],
            stream: vec![0, 1, 0],
        };
        for saved in [
            "a\nzoë\na\n".into(),
            "a\rzoë\ra".into(),
            "\u{FEFF}# ids\na # the first\n  #b\nzoë\t# é\n#\na".into(),
            b"# Ren\xE9\na\nzo\xC3\xAB # \xE9\na".into(),
            "\u{FEFF}a\r\nzoë\r\n\u{FEFF}a\r\n\u{1A}".into(),
            "\n a\t\n\n\u{A0}zoë \n  \na".into(),
            utf16("\u{FEFF}a\r\nzoë\r\na", u16::to_le_bytes),
            utf16("\u{FEFF}a\r\nzoë\r\na", u16::to_be_bytes),
            utf16("a\nzoë\na\n", u16::to_le_bytes),
            utf16("a\nzoë\na\n", u16::to_be_bytes),
        ] {
            assert_eq!(load(&saved).unwrap(), clean, "{saved:?}");
        }
    }

    #[test]
    fn a_hash_inside_an_id_starts_no_comment() {
        assert_eq!(load(b"a#1\nhost #2").unwrap().names, ["a#1", "host #2"]);
    }

    #[test]
    fn a_refusal_names_its_cause() {
        for (saved, cause) in [
            (&b""[..], "empty"),
            (b"\xEF\xBB\xBF\r\n \n", "empty"),
            (b"a\nzo\xEB\n", "line 2 is neither"),
            (b"\xFF\xFEa\0b", "cut short"),
            (b"ab\ncd\0\n", "line 2 holds a control"),
        ] {
            let error = load(saved).unwrap_err().to_string();
            assert!(error.contains(cause), "{error}");
        }
    }
}
