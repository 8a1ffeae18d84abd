//! What a TOML parser forgets: how a value was spelt, where the comments are, and which header a
//! line is below.

use std::ops::Range;

enum Piece {
    Comment,
    /// A value without quotes: a number, a date, `true` or `false`.
    BareValue,
}

/// Finds the pieces of valid TOML. On anything else it finds some, and never fails.
fn scan(text: &[u8]) -> Vec<(Piece, Range<usize>)> {
    let until = |from: usize, ends: &[u8]| {
        let length = text[from..].iter().position(|byte| ends.contains(byte));
        length.map_or(text.len(), |length| from + length)
    };
    let (mut pieces, mut at, mut value_is_next) = (Vec::new(), 0, false);
    while let Some(&byte) = text.get(at) {
        let end = match byte {
            b'#' => {
                let end = until(at, b"\r\n");
                pieces.push((Piece::Comment, at..end));
                end
            }
            b'"' | b'\'' => end_of_string(text, at),
            _ if value_is_next && (byte.is_ascii_alphanumeric() || b"+-".contains(&byte)) => {
                let end = at + text[at..until(at, b"\r\n#,}]")].trim_ascii_end().len();
                pieces.push((Piece::BareValue, at..end));
                end
            }
            _ => at + 1,
        };
        value_is_next = byte == b'=' || value_is_next && b" \t".contains(&byte);
        at = end;
    }
    pieces
}

fn end_of_string(text: &[u8], start: usize) -> usize {
    let quote = text[start];
    let multiline = text[start..].starts_with(&[quote; 3]);
    let delimiter = &text[start..start + if multiline { 3 } else { 1 }];
    let mut at = start + delimiter.len();
    while at < text.len() && !text[at..].starts_with(delimiter) {
        if !multiline && b"\r\n".contains(&text[at]) {
            return at;
        }
        at += if quote == b'"' && text[at] == b'\\' {
            2
        } else {
            1
        };
    }
    text.len().min(at + delimiter.len())
}

pub fn comments(text: &[u8]) -> Vec<Range<usize>> {
    let comment = |(piece, range)| matches!(piece, Piece::Comment).then_some(range);
    scan(text).into_iter().filter_map(comment).collect()
}

/// The same file with every bare value in quotes, which then parses to the values' spellings.
pub fn quote_bare_values(text: &str) -> String {
    let (mut quoted, mut copied) = (String::new(), 0);
    for (piece, range) in scan(text.as_bytes()) {
        if let Piece::BareValue = piece {
            quoted.extend([&text[copied..range.start], "'", &text[range.clone()], "'"]);
            copied = range.end;
        }
    }
    quoted + &text[copied..]
}

/// Whether a line below the `[tags]` header sets `name`, written without quotes.
pub fn is_below_tags_header(text: &str, name: &str) -> bool {
    let is_header = |line: &str| {
        line.replace([' ', '\t', '"', '\''], "")
            .starts_with("[tags]")
    };
    let lines = text.lines().map(str::trim);
    lines
        .skip_while(|line| !is_header(line))
        .skip(1)
        .take_while(|line| !line.starts_with('['))
        .filter_map(|line| line.strip_prefix(name))
        .any(|rest| rest.trim_start().starts_with(['=', '.']))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn only_bare_values_gain_quotes() {
        let text =
            "a = 0x10 # b = 1\n't=1' = { x=1.10, y = \"\\\" = 2\" }\nd = 2024-01-02 10:00:00";
        assert_eq!(
            quote_bare_values(text),
            "a = '0x10' # b = 1\n't=1' = { x='1.10', y = \"\\\" = 2\" }\nd = '2024-01-02 10:00:00'"
        );
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: proptest::test_runner::RngSeed::Fixed(7),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn quoting_adds_nothing_but_quotes(text in "[a1=# \n'\"\\\\é{},]{0,24}") {
            let bare = |text: &str| text.replace('\'', "");
            prop_assert_eq!(bare(&quote_bare_values(&text)), bare(&text));
        }
    }
}
