//! The file and the variables, flattened into entries that remember where they came from.

use std::ffi::OsString;
use std::fmt;
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow, bail};
use config::{Environment, File, FileFormat, Map, Source, Value, ValueKind};

use super::keys;

const PREFIX: &str = "PEERLOT_";
/// These tell commands where the daemon is, and are not settings.
const COMMAND_VARIABLES: [&str; 2] = ["PEERLOT_CONFIG", "PEERLOT_SOCKET"];

#[derive(Clone)]
pub enum Origin {
    File(PathBuf),
    Variable(String),
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File(path) => path.display().fmt(f),
            Self::Variable(name) => write!(f, "variable {}", name.escape_debug()),
        }
    }
}

/// One value as it was given.
pub struct Entry {
    pub origin: Origin,
    pub section: Option<String>,
    pub name: String,
    pub value: ValueKind,
}

impl Entry {
    pub fn key(&self) -> String {
        match &self.section {
            Some(section) => format!("{section}.{}", self.name),
            None => self.name.clone(),
        }
    }
}

pub fn from_file(path: &Path, text: &str) -> Result<Vec<Entry>> {
    let shown = path.display();
    if text.trim_start().starts_with("-----BEGIN ") {
        bail!("{shown} holds a key or certificate, where settings in TOML are expected");
    }
    let table = File::from_str(text, FileFormat::Toml).collect();
    let table = table.map_err(|error| {
        let error = error.to_string();
        anyhow!("{shown}: {}{}", error.trim_end(), syntax_hint(&error))
    })?;

    let entry = |section, (name, value)| Entry {
        origin: Origin::File(path.into()),
        section,
        name,
        value,
    };
    let mut entries = Vec::new();
    for (name, value) in sorted(table) {
        match value {
            ValueKind::Table(table) if keys::is_section(&name) => {
                entries.extend(sorted(table).map(|pair| entry(Some(name.clone()), pair)));
            }
            value => entries.push(entry(None, (name, value))),
        }
    }
    Ok(entries)
}

fn sorted(table: Map<String, Value>) -> impl Iterator<Item = (String, ValueKind)> {
    let mut pairs = Vec::from_iter(table);
    pairs.sort_by(|(a, _), (b, _)| a.cmp(b));
    pairs.into_iter().map(|(name, value)| (name, value.kind))
}

/// Names what editors put in a line unasked. The parser's message quotes the line.
fn syntax_hint(error: &str) -> &'static str {
    if error.contains(['\u{201c}', '\u{201d}', '\u{2018}', '\u{2019}']) {
        "\nThe line has curly quotes; use straight ones."
    } else if error.contains(['\u{a0}', '\u{200b}', '\u{202f}', '\u{feff}']) {
        "\nThe line has a non-breaking or invisible space; type it again."
    } else {
        ""
    }
}

pub fn from_variables(
    variables: impl IntoIterator<Item = (OsString, OsString)>,
) -> Result<Vec<Entry>> {
    let mut variables = Vec::from_iter(variables);
    variables.sort();
    let mut entries = Vec::new();
    for (variable, value) in variables {
        let variable = variable.to_string_lossy().into_owned();
        if !variable.starts_with(PREFIX) || COMMAND_VARIABLES.contains(&variable.as_str()) {
            continue;
        }
        let origin = Origin::Variable(variable.clone());
        let Ok(value) = value.into_string() else {
            bail!("{origin}: its value is not valid UTF-8");
        };
        // One at a time, since `config` keeps no variable's name.
        let source = Environment::with_prefix("PEERLOT")
            .prefix_separator("_")
            .separator("__")
            .source(Some(Map::from([(variable.clone(), value)])));
        for (key, value) in sorted(source.collect()?) {
            let (section, name) = match key.split_once('.') {
                Some(("tags", _)) => (Some("tags"), tag_key(&variable)),
                Some((section, name)) => (Some(section), name.to_owned()),
                None => (None, key.clone()),
            };
            entries.push(Entry {
                origin: origin.clone(),
                section: section.map(String::from),
                name,
                value,
            });
        }
    }
    Ok(entries)
}

/// Variables are written in capitals, so `ZONE` means `zone`. Any other spelling is kept.
fn tag_key(variable: &str) -> String {
    let key = variable.split_once("__").map_or("", |(_, key)| key);
    if key.chars().any(char::is_lowercase) {
        key.to_owned()
    } else {
        key.to_lowercase()
    }
}

/// The variable that sets `key`.
pub fn variable_for(key: &str) -> String {
    format!("{PREFIX}{}", key.replace('.', "__").to_uppercase())
}
