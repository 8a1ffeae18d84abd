//! What a certificate or record may hold. Signing and verifying apply the same checks.

use std::net::{IpAddr, SocketAddr};

use crate::{InvalidField, Services, Tags};

/// Bytes in a node's name: the longest host name that Linux allows.
pub const MAX_NAME_BYTES: usize = 64;
/// Tags that a node declares itself.
pub const MAX_TAGS: usize = 32;
/// Bytes in one tag's key.
pub const MAX_TAG_KEY_BYTES: usize = 64;
/// Bytes in one tag's value: room for any DNS name.
pub const MAX_TAG_VALUE_BYTES: usize = 256;
/// Bytes in all the keys and values that a node declares.
pub const MAX_TAGS_BYTES: usize = 1024;
/// Services in a record.
pub const MAX_SERVICES: usize = 32;
/// Bytes in a service's name: one DNS label.
pub const MAX_SERVICE_NAME_BYTES: usize = 63;
/// What a service takes of [`MAX_TAGS_BYTES`] besides its name: its port, and the framing of both.
const SERVICE_OVERHEAD_BYTES: usize = 8;
/// Tags that an authority fixes in a certificate.
pub const MAX_FIXED_TAGS: usize = 16;
/// Bytes in all the keys and values of a certificate, which travels in every handshake.
pub const MAX_FIXED_TAGS_BYTES: usize = 256;
/// Addresses in a record. Each is a dial that a liar can make others spend.
pub const MAX_ADDRESSES: usize = 8;
/// Bytes in an encoded certificate, with room for fields of later releases.
pub const MAX_CERTIFICATE_BYTES: usize = 1024;
/// Bytes in an encoded record. Anything within the other limits fits.
pub const MAX_RECORD_BYTES: usize = 2048;
/// Bytes in an encoded revocation or authority, twice what they take today.
pub const MAX_REVOCATION_BYTES: usize = 256;
/// Seconds from a record's issue to its expiry, which bounds how long it can be replayed.
pub const MAX_RECORD_LIFETIME: u64 = 7 * 24 * 3600;
/// Seconds that something may be dated ahead of our clock: far more than unsynchronised clocks
/// drift, far less than a clock that was never set is wrong by.
pub const MAX_CLOCK_SKEW: u64 = 3600;

/// Checks a node's name.
pub fn check_name(name: &str) -> Result<(), InvalidField> {
    if name.trim().is_empty() {
        return Err(InvalidField::Empty("the name"));
    }
    check_text("the name", name, MAX_NAME_BYTES)
}

/// Checks one tag.
pub fn check_tag(key: &str, value: &str) -> Result<(), InvalidField> {
    if key.trim().is_empty() {
        return Err(InvalidField::Empty("a tag's key"));
    }
    check_text("a tag's key", key, MAX_TAG_KEY_BYTES)?;
    // Filters are written key=value, so such a key could never be asked for.
    if key.contains('=') {
        return Err(InvalidField::Character {
            what: "a tag's key",
            character: '=',
        });
    }
    check_text("a tag's value", value, MAX_TAG_VALUE_BYTES)
}

/// Checks the tags that a node declares.
pub fn check_tags(tags: &Tags) -> Result<(), InvalidField> {
    check_tag_set(tags, MAX_TAGS, MAX_TAGS_BYTES)
}

/// Checks the tags that an authority fixes in a certificate.
pub fn check_fixed_tags(tags: &Tags) -> Result<(), InvalidField> {
    check_tag_set(tags, MAX_FIXED_TAGS, MAX_FIXED_TAGS_BYTES)
}

/// Checks a service's name: one DNS label, in lower case as records have it.
pub fn check_service_name(name: &str) -> Result<(), InvalidField> {
    let what = "a service's name";
    if name.is_empty() {
        return Err(InvalidField::Empty(what));
    }
    check_text(what, name, MAX_SERVICE_NAME_BYTES)?;
    let is_allowed = |character| matches!(character, 'a'..='z' | '0'..='9' | '-');
    if let Some(character) = name.chars().find(|&character| !is_allowed(character)) {
        return Err(InvalidField::Character { what, character });
    }
    if name.starts_with('-') || name.ends_with('-') {
        return Err(InvalidField::Service("name starts or ends with a hyphen"));
    }
    Ok(())
}

/// Checks a service's name as a person wrote it, in any letter case, and returns it in lower case.
pub fn parse_service_name(text: &str) -> Result<String, InvalidField> {
    let name = text.to_ascii_lowercase();
    check_service_name(&name).map(|()| name)
}

/// Checks services, and that they fit beside the `tags` that the node declares.
///
/// The largest tags, addresses and certificate fill a record, so services share the tags' bytes.
/// What fits then does so whatever the addresses and the certificate.
pub fn check_services(services: &Services, tags: &Tags) -> Result<(), InvalidField> {
    check_count("services", services.len(), MAX_SERVICES)?;
    let mut bytes = tag_bytes(tags);
    for (name, &port) in services {
        check_service_name(name)?;
        if port == 0 {
            return Err(InvalidField::Service("port is 0"));
        }
        bytes += name.len() + SERVICE_OVERHEAD_BYTES;
    }
    check_count("bytes of tags and services", bytes, MAX_TAGS_BYTES)
}

/// Checks that an address names one port of one host.
pub fn check_address(address: SocketAddr) -> Result<(), InvalidField> {
    let problem = match address.ip().to_canonical() {
        ip if ip.is_unspecified() => "names no host",
        ip if ip.is_multicast() => "is a multicast address",
        IpAddr::V4(ip) if ip.is_broadcast() => "is the broadcast address",
        _ if address.port() == 0 => "has port 0",
        _ => return Ok(()),
    };
    Err(InvalidField::Address { address, problem })
}

pub(crate) fn check_count(
    what: &'static str,
    count: usize,
    limit: usize,
) -> Result<(), InvalidField> {
    if count > limit {
        return Err(InvalidField::TooMany { what, count, limit });
    }
    Ok(())
}

fn check_tag_set(tags: &Tags, max_count: usize, max_bytes: usize) -> Result<(), InvalidField> {
    check_count("tags", tags.len(), max_count)?;
    for (key, value) in tags {
        check_tag(key, value)?;
    }
    check_count("bytes of tags", tag_bytes(tags), max_bytes)
}

fn tag_bytes(tags: &Tags) -> usize {
    let bytes = tags.iter().map(|(key, value)| key.len() + value.len());
    bytes.sum()
}

fn check_text(what: &'static str, text: &str, limit: usize) -> Result<(), InvalidField> {
    if text.len() > limit {
        let bytes = text.len();
        return Err(InvalidField::TooLong { what, bytes, limit });
    }
    match text.chars().find(|&character| distorts_display(character)) {
        Some(character) => Err(InvalidField::Character { what, character }),
        None => Ok(()),
    }
}

/// Whether a character could drive a terminal, forge a log line or reorder the text around it.
fn distorts_display(character: char) -> bool {
    character.is_control()
        || matches!(
            character,
            '\u{061c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}'
        )
}
