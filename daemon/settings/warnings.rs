//! What is accepted, but may not do what its writer meant.

use config::ValueKind;

use super::keys;
use super::sources::{Entry, Origin};
use crate::quoting::quote;

pub fn about(entry: &Entry) -> Option<String> {
    let is_tag = entry.section.as_deref() == Some("tags");
    if let Some(advice) = misplaced(entry) {
        let name = &entry.name;
        return Some(format!(
            "this is a tag, not a setting: {advice}. To keep the tag, write \"{name}\" in quotes"
        ));
    }
    if is_tag && let Some(spelling) = &entry.spelling {
        let value = entry.tag_value().ok().filter(|value| value != spelling)?;
        return Some(format!(
            "{spelling} is read as {}; put it in quotes to keep it as it is",
            quote(&value)
        ));
    }
    let ValueKind::String(text) = &entry.value else {
        return None;
    };
    let is_path = keys::is_path(&entry.key());
    let from_variable = matches!(entry.origin, Origin::Variable(_));
    if is_tag && text.contains("${") || is_path && text.contains('$') {
        Some(format!("variables are not expanded in {}", quote(text)))
    } else if is_path && (text.starts_with("unix:") || text.contains("://")) {
        Some(format!("{} is read as a path, not a URL", quote(text)))
    } else if (is_tag || is_path) && from_variable && unquoted(text) != text {
        Some(format!("the quotes in {text} are part of the value"))
    } else {
        None
    }
}

/// Advice for a setting that a `[tags]` header above it has made into a tag.
pub fn misplaced(entry: &Entry) -> Option<String> {
    let name = &entry.name;
    let is_setting = match entry.value {
        ValueKind::Table(_) => keys::is_section(name),
        _ => keys::is_key(&name.to_lowercase()),
    };
    (entry.below_tags_header && is_setting)
        .then(|| format!("{name} belongs above [tags], before any section"))
}

/// Without the quotes that `docker run --env-file` leaves around a value.
pub fn unquoted(text: &str) -> &str {
    let inside = |quote| text.strip_prefix(quote)?.strip_suffix(quote);
    inside('"').or_else(|| inside('\'')).unwrap_or(text)
}
