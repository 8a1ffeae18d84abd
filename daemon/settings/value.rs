//! Reading one entry as the type that its key wants, with no rounding and no guessing.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use config::ValueKind;

use super::sources::{Entry, Origin};
use super::warnings::unquoted;
use super::{DEFAULT_PORT, every_address};
use crate::quoting::quote;

/// What is wrong with a value. The caller adds its file or variable, and its key.
pub type Problem = String;

impl Entry {
    pub fn expected(&self, wanted: &str) -> Problem {
        format!("expected {wanted}, found {}", describe(&self.value))
    }

    fn raw_text(&self) -> Option<&str> {
        match &self.value {
            ValueKind::String(text) => Some(text.trim()),
            _ => None,
        }
    }

    pub fn text(&self) -> Option<&str> {
        self.raw_text().map(unquoted)
    }

    pub fn is_empty_variable(&self) -> bool {
        self.untyped() == Some("")
    }

    /// A variable has no types, so its text stands for a number or a switch as well.
    fn untyped(&self) -> Option<&str> {
        let from_variable = matches!(self.origin, Origin::Variable(_));
        self.text().filter(|_| from_variable)
    }

    pub fn count(&self, most: usize) -> Result<usize, Problem> {
        let number = match self.value {
            ValueKind::I64(number) => usize::try_from(number).ok(),
            _ => self.untyped().and_then(|text| text.parse().ok()),
        };
        let quoted = self.text().is_some() && self.untyped().is_none();
        let hint = if quoted { " without quotes" } else { "" };
        number
            .filter(|number| (1..=most).contains(number))
            .ok_or_else(|| self.expected(&format!("a whole number from 1 to {most}{hint}")))
    }

    pub fn switch(&self) -> Result<bool, Problem> {
        match self.value {
            ValueKind::Boolean(on) => Some(on),
            _ => match self.untyped().map(str::to_lowercase).as_deref() {
                Some("true" | "yes" | "on" | "1") => Some(true),
                Some("false" | "no" | "off" | "0") => Some(false),
                _ => None,
            },
        }
        .ok_or_else(|| self.expected("true or false, without quotes"))
    }

    pub fn duration(&self, [least, most]: [Duration; 2]) -> Result<Duration, Problem> {
        let parsed = self
            .text()
            .and_then(|it| humantime::parse_duration(it).ok());
        let within = parsed.filter(|duration| (least..=most).contains(duration));
        within.ok_or_else(|| {
            let [least, most] = [least, most].map(humantime::format_duration);
            self.expected(&format!(
                "a duration from {least} to {most} with its unit, such as \"1s\" or \"250ms\""
            ))
        })
    }

    pub fn choice<T: Copy>(&self, choices: &[(&str, T)]) -> Result<T, Problem> {
        let given = self.text().unwrap_or_default();
        let found = choices.iter().find(|it| it.0.eq_ignore_ascii_case(given));
        found.map(|&(_, choice)| choice).ok_or_else(|| {
            let names = Vec::from_iter(choices.iter().map(|(name, _)| format!("{name:?}")));
            self.expected(&format!("one of {}", names.join(", ")))
        })
    }

    /// A relative path starts at the settings file, even in a variable.
    pub fn path(&self, settings_file: &Path) -> Result<PathBuf, Problem> {
        match self.raw_text() {
            Some(path) if path.starts_with("~/") => {
                Err(self.expected("a path without ~, which only a shell expands"))
            }
            Some(path) if !path.is_empty() && !path.contains(char::is_control) => {
                Ok(settings_file.parent().unwrap_or(settings_file).join(path))
            }
            _ => Err(self.expected("a path")),
        }
    }

    pub fn address<T>(&self, parse: fn(&str) -> Result<T, Problem>) -> Result<T, Problem> {
        match (self.text(), &self.value) {
            (Some(text), _) => parse(text),
            (_, ValueKind::I64(port @ 1..)) => parse(&port.to_string()),
            (_, ValueKind::Boolean(false)) => parse("off"),
            _ => Err(self.expected("an IP address and port, such as \"127.0.0.1:7470\"")),
        }
    }

    /// A list of texts or a single one, each of which may hold several items between commas.
    pub fn list<T>(&self, most: usize) -> Result<Vec<T>, Problem>
    where
        T: FromStr<Err = Problem> + PartialEq,
    {
        let values = match &self.value {
            ValueKind::Array(values) => values.iter().map(|value| &value.kind).collect(),
            single => vec![single],
        };
        let mut items = Vec::new();
        for value in values {
            let ValueKind::String(text) = value else {
                let found = describe(value);
                return Err(format!("expected a list of texts in quotes, found {found}"));
            };
            // A variable may hold the list as the file would have it.
            let inside = text
                .trim()
                .strip_prefix('[')
                .and_then(|it| it.strip_suffix(']'));
            let is_list = |it: &&str| it.trim().is_empty() || it.contains(['"', '\'']);
            let words = inside.filter(is_list).unwrap_or(text);
            let is_separator = |c: char| c.is_whitespace() || ",;\"'".contains(c);
            for word in words.split(is_separator).filter(|word| !word.is_empty()) {
                let item = word.parse()?;
                if !items.contains(&item) {
                    items.push(item);
                }
                if items.len() > most {
                    return Err(format!("expected at most {most} entries, found more"));
                }
            }
        }
        Ok(items)
    }

    pub fn tag_value(&self) -> Result<String, Problem> {
        match &self.value {
            ValueKind::String(text) => Ok(text.clone()),
            ValueKind::I64(number) => Ok(number.to_string()),
            ValueKind::Boolean(on) => Ok(on.to_string()),
            // As written, or version 1.10 would become 1.1.
            ValueKind::Float(number) => Ok(match &self.spelling {
                Some(spelling) => spelling.replace('_', ""),
                None => number.to_string(),
            }),
            ValueKind::Array(_) => Err(self.expected("one text, such as \"a,b\"")),
            ValueKind::Table(_) => Err(self.expected("text: put a key with a dot in quotes")),
            _ => Err(self.expected("text in quotes")),
        }
    }
}

fn describe(value: &ValueKind) -> String {
    match value {
        ValueKind::String(text) => quote(text),
        ValueKind::Float(number) => format!("the number {number:?}"),
        ValueKind::I64(number) => format!("the number {number}"),
        ValueKind::Array(_) => "a list".into(),
        ValueKind::Table(_) => "a table".into(),
        other => other.to_string(),
    }
}

/// Reads an IP address with or without a port, or gives `None` if `text` is something else.
pub fn parse_ip(text: &str) -> Result<Option<(IpAddr, Option<u16>)>, Problem> {
    if let Ok(address) = text.parse::<SocketAddr>() {
        if text.contains('%') {
            return Err(format!(
                "{} has a zone, which means nothing to other hosts; use a routed address",
                quote(text)
            ));
        }
        return Ok(Some((address.ip().to_canonical(), Some(address.port()))));
    }
    let bracketed = text.strip_prefix('[').and_then(|it| it.strip_suffix(']'));
    if bracketed.is_none()
        && let Some((host, port)) = text.rsplit_once(':')
        && host.parse::<std::net::Ipv6Addr>().is_ok()
        && port.parse::<u16>().is_ok()
    {
        return Err(format!(
            "{} is ambiguous: an IPv6 address needs brackets, as in \"[{host}]:{port}\"",
            quote(text)
        ));
    }
    let ip = bracketed.unwrap_or(text).parse::<IpAddr>().ok();
    Ok(ip.map(|ip| (ip.to_canonical(), None)))
}

/// The port of `PORT`, `:PORT` or `*:PORT`, which name no host.
fn lone_port(text: &str) -> Option<u16> {
    match text.trim_start_matches('*').strip_prefix(':') {
        Some(port) => port.parse().ok(),
        // A lone 0 is more likely to mean "off" than any free port.
        None => text.parse().ok().filter(|&port| port != 0),
    }
}

/// Like [`parse_ip`], for an address of this host.
fn parse_local(text: &str) -> Result<Option<(IpAddr, Option<u16>)>, Problem> {
    if let Some(port) = lone_port(text) {
        return Ok(Some((every_address(port).ip(), Some(port))));
    }
    match text.to_lowercase().strip_prefix("localhost") {
        Some(port) if port.is_empty() || port.starts_with(':') => {
            parse_ip(&format!("127.0.0.1{port}"))
        }
        _ => parse_ip(text),
    }
}

/// The gossip address: `IP:PORT`, `IP` or `:PORT`.
pub fn parse_listen(text: &str) -> Result<SocketAddr, Problem> {
    match parse_local(text)? {
        Some((ip, port)) if !ip.is_multicast() => Ok((ip, port.unwrap_or(DEFAULT_PORT)).into()),
        _ => Err(format!(
            "expected an IP address of this host and a port up to 65535, such as \
             \"0.0.0.0:{DEFAULT_PORT}\" or \"[::]:{DEFAULT_PORT}\", found {}",
            quote(text)
        )),
    }
}

/// An optional TCP port, which an empty text switches off.
pub fn parse_tcp(text: &str) -> Result<Option<SocketAddr>, Problem> {
    match parse_local(text)? {
        Some((ip, Some(port))) => Ok(Some((ip, port).into())),
        None if ["", "off", "false"].contains(&text) => Ok(None),
        _ => Err(format!(
            "expected an IP address and a port up to 65535, such as \"127.0.0.1:7471\", found {}",
            quote(text)
        )),
    }
}

/// The same for a port that only this host may reach.
pub fn parse_loopback(text: &str) -> Result<Option<SocketAddr>, Problem> {
    match (parse_tcp(text)?, lone_port(text)) {
        (_, Some(port)) if !text.starts_with('*') => Ok(Some((Ipv4Addr::LOCALHOST, port).into())),
        (Some(address), _) if !address.ip().is_loopback() => Err(format!(
            "expected a loopback address, since the port has no authentication, found {}",
            quote(text)
        )),
        (address, _) => Ok(address),
    }
}
