//! Tables, units and JSON.
//!
//! Names and tags come from other hosts, so nothing here lets a character through that a terminal
//! would act on. Nothing uses `println!` either, which panics once the reader has gone.

use std::fmt::Write as _;
use std::io::{self, Write as _};

use anyhow::Result;
use peerlot_client::{Peer, Tags};
use serde::Serialize;

/// Controls, and the invisible characters that reorder, hide or break text.
fn is_unsafe(character: char) -> bool {
    character.is_control()
        || matches!(
            character,
            '\u{61c}' | '\u{200b}' | '\u{200e}' | '\u{200f}' | '\u{feff}'
                | '\u{2028}'..='\u{202e}'
                | '\u{2060}'..='\u{206f}'
        )
}

/// The text with unsafe characters spelled out, as in `\u{1b}`.
pub fn plain(text: &str) -> String {
    let mut plain = String::with_capacity(text.len());
    for character in text.chars() {
        if is_unsafe(character) {
            plain.extend(character.escape_default());
        } else {
            plain.push(character);
        }
    }
    plain
}

/// Writes text that is already safe, and a newline.
pub fn print(text: &str) -> Result<()> {
    Ok(writeln!(io::stdout().lock(), "{text}")?)
}

/// Writes a remark to stderr, where it does not disturb a pipe.
pub fn remark(text: &str) {
    // In one write, so that another program on the same terminal cannot come between its parts.
    let _ = io::stderr().write_all(format!("{}\n", plain(text)).as_bytes());
}

/// Writes indented JSON.
pub fn print_json(value: &impl Serialize) -> Result<()> {
    print(&escape_json(&serde_json::to_string_pretty(value)?))
}

/// Writes JSON on one line.
pub fn print_json_line(value: &impl Serialize) -> Result<()> {
    print(&escape_json(&serde_json::to_string(value)?))
}

/// `serde_json` escapes only the ASCII controls below the space.
pub fn escape_json(json: &str) -> String {
    let mut escaped = String::with_capacity(json.len());
    for character in json.chars() {
        if character > '~' && is_unsafe(character) {
            let _ = write!(escaped, "\\u{:04x}", u32::from(character));
        } else {
            escaped.push(character);
        }
    }
    escaped
}

/// Aligns rows into columns, two spaces apart.
pub fn table<Row: AsRef<[String]>>(rows: impl IntoIterator<Item = Row>) -> String {
    let rows: Vec<Vec<String>> = rows
        .into_iter()
        .map(|row| row.as_ref().iter().map(|cell| plain(cell)).collect())
        .collect();
    let mut widths = vec![0; rows.iter().map(Vec::len).max().unwrap_or(0)];
    for row in &rows {
        for (width, cell) in widths.iter_mut().zip(row) {
            *width = cell.chars().count().max(*width);
        }
    }
    let line = |row: &Vec<String>| {
        let cells = row.iter().zip(&widths);
        let padded: String = cells
            .map(|(cell, &width)| format!("{cell:width$}  "))
            .collect();
        padded.trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

/// Peers under a heading, one a line.
pub fn peer_table(peers: &[Peer]) -> String {
    peer_table_with([], peers.iter().map(|peer| (peer, [])))
}

/// The same, with further columns. Endpoints and services get a column where there are any.
pub fn peer_table_with<'a, const N: usize>(
    headings: [&str; N],
    rows: impl Iterator<Item = (&'a Peer, [String; N])> + Clone,
) -> String {
    let has_endpoints = rows.clone().any(|(peer, _)| !peer.endpoints.is_empty());
    let has_services = rows.clone().any(|(peer, _)| !peer.services.is_empty());
    let row = |[id, name, addresses, services, tags]: [String; 5], more: [String; N]| {
        let services = (has_services && !has_endpoints).then_some(services);
        let cells = [id, name, addresses].into_iter().chain(more);
        Vec::from_iter(cells.chain(services).chain([tags]))
    };
    let addresses = if has_endpoints {
        "ENDPOINTS"
    } else {
        "ADDRESSES"
    };
    let heading = ["ID", "NAME", addresses, "SERVICES", "TAGS"].map(String::from);
    let heading = row(heading, headings.map(String::from));
    let rows = rows.map(|(peer, more)| row(peer_cells(peer), more));
    table([heading].into_iter().chain(rows))
}

/// One peer, on a line of its own.
pub fn peer_line(peer: &Peer) -> String {
    let cells = peer_cells(peer).into_iter();
    table([Vec::from_iter(cells.filter(|cell| !cell.is_empty()))])
}

fn peer_cells(peer: &Peer) -> [String; 5] {
    let addresses = match peer.endpoints.is_empty() {
        true => &peer.addresses,
        false => &peer.endpoints,
    };
    let services = peer.services.iter();
    [
        short_id(&peer.id).to_owned(),
        peer.name.clone(),
        addresses.join(","),
        Vec::from_iter(services.map(|(name, port)| format!("{name}:{port}"))).join(","),
        tag_list(&peer.tags),
    ]
}

pub fn short_id(id: &str) -> &str {
    id.get(..8).unwrap_or(id)
}

/// `key=value` pairs. A value is quoted where it could otherwise pass for several tags.
pub fn tag_list(tags: &Tags) -> String {
    let pair = |(key, value): (&String, &String)| {
        if value.contains(|c: char| c.is_whitespace() || c == '"') {
            format!("{key}={value:?}")
        } else {
            format!("{key}={value}")
        }
    };
    tags.iter().map(pair).collect::<Vec<_>>().join(" ")
}

/// A length of time in its two largest units, such as `3d 4h`.
pub fn span(seconds: u64) -> String {
    let (minutes, hours, days) = (seconds / 60, seconds / 3600, seconds / 86_400);
    match seconds {
        0..60 => format!("{seconds}s"),
        60..3600 => format!("{minutes}m {}s", seconds % 60),
        3600..86_400 => format!("{hours}h {}m", minutes % 60),
        _ => format!("{days}d {}h", hours % 24),
    }
}

/// A number of bytes in binary units.
pub fn size(bytes: u64) -> String {
    let units = [("TiB", 40), ("GiB", 30), ("MiB", 20), ("KiB", 10)];
    match units.into_iter().find(|(_, shift)| bytes >> shift > 0) {
        Some((unit, shift)) => format!("{:.1} {unit}", bytes as f64 / (1u64 << shift) as f64),
        None => format!("{bytes} B"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOSTILE: &str = "a\u{1b}[2J\r\n\u{7f}\u{9b}\u{202e}é";

    #[test]
    fn a_table_spells_out_control_characters_and_stays_aligned() {
        let rows = [[HOSTILE, "x"], ["é", "y"]].map(|row| row.map(String::from));
        let spelled = r"a\u{1b}[2J\r\n\u{7f}\u{9b}\u{202e}é";
        let padding = " ".repeat(spelled.chars().count() - 1);
        assert_eq!(table(rows), format!("{spelled}  x\né{padding}  y"));
    }

    #[test]
    fn json_hides_control_characters_and_parses_back_unchanged() {
        let json = escape_json(&serde_json::to_string(HOSTILE).unwrap());
        assert!(!json.contains(is_unsafe), "{json:?}");
        assert_eq!(serde_json::from_str::<String>(&json).unwrap(), HOSTILE);
    }

    #[test]
    fn one_tag_cannot_pass_for_two() {
        let tags = Tags::from([("a".into(), "1 role=admin".into())]);
        assert_eq!(tag_list(&tags), r#"a="1 role=admin""#);
    }

    #[test]
    fn quantities_take_fitting_units() {
        assert_eq!(
            [59, 61, 3660, 90_000].map(span),
            ["59s", "1m 1s", "1h 1m", "1d 1h"]
        );
        assert_eq!(
            [1023, 1536, 3 << 30].map(size),
            ["1023 B", "1.5 KiB", "3.0 GiB"]
        );
    }
}
