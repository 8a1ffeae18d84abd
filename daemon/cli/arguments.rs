//! Parsers for the arguments that several commands take.

use std::time::Duration;

/// A year of neglect never ends a node, and a lost key does not stay valid for a decade.
pub const CERTIFICATE_VALIDITY: &str = "2years";

/// Parses `--valid-for` into seconds.
pub fn parse_validity(text: &str) -> Result<u64, &'static str> {
    const CENTURY: Duration = Duration::from_hours(100 * 8766);
    match humantime::parse_duration(text) {
        Ok(duration) if (Duration::from_secs(1)..=CENTURY).contains(&duration) => {
            Ok(duration.as_secs())
        }
        _ => Err("expected a duration from 1s to 100years with its unit, such as 90days"),
    }
}

pub fn parse_name(text: &str) -> Result<String, peerlot_identity::InvalidField> {
    peerlot_identity::limits::check_name(text).map(|()| text.to_owned())
}

/// Parses a `KEY=VALUE` argument.
pub fn parse_tag(text: &str) -> Result<(String, String), &'static str> {
    match text.split_once('=') {
        Some((key, value)) if !key.is_empty() => Ok((key.to_owned(), value.to_owned())),
        _ => Err("expected KEY=VALUE, such as zone=a"),
    }
}

/// Exits as clap does for the mistakes that it finds itself.
pub fn wrong_usage(message: &str) -> ! {
    clap::Error::raw(
        clap::error::ErrorKind::ArgumentConflict,
        format!("{message}\n"),
    )
    .exit()
}

/// Gathers tag arguments. A key given two values is wrong usage, as either choice would be a guess.
pub fn collect_tags(pairs: Vec<(String, String)>) -> peerlot_client::Tags {
    let mut tags = peerlot_client::Tags::new();
    for (key, value) in pairs {
        if tags.get(&key).is_some_and(|earlier| *earlier != value) {
            wrong_usage(&format!("the tag {key:?} is given two different values"));
        }
        tags.insert(key, value);
    }
    tags
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tag_splits_at_its_first_equals_sign() {
        assert_eq!(parse_tag("a=b=c"), Ok(("a".into(), "b=c".into())));
        assert_eq!(parse_tag("a="), Ok(("a".into(), String::new())));
        assert!(parse_tag("a").is_err());
        assert!(parse_tag("=b").is_err());
    }
}
