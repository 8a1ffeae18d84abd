//! The file and the variables, flattened into entries that remember where they came from.

use std::ffi::OsString;
use std::fmt;
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow, bail};
use config::{Environment, File, FileFormat, Map, Source, Value, ValueKind};

use super::variables::{self, Meaning, PREFIX};
use super::{keys, spelling};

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
#[derive(Clone)]
pub struct Entry {
    pub origin: Origin,
    pub section: Option<String>,
    pub name: String,
    pub value: ValueKind,
    /// How a tag's value without quotes was written.
    pub spelling: Option<String>,
    pub below_tags_header: bool,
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

    let mut spellings = tag_spellings(text);
    let mut entry = |section: Option<String>, (name, value): (String, ValueKind)| {
        let is_tag = section.as_deref() == Some("tags");
        let is_bare = spellings.get(&name).is_some_and(|it| it.kind != value);
        Entry {
            origin: Origin::File(path.into()),
            spelling: (is_tag && is_bare)
                .then(|| spellings.remove(&name)?.into_string().ok())
                .flatten(),
            below_tags_header: is_tag && spelling::is_below_tags_header(text, &name),
            section,
            name,
            value,
        }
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

/// The tags, with every value as it was written.
fn tag_spellings(text: &str) -> Map<String, Value> {
    let quoted = spelling::quote_bare_values(text);
    let table = File::from_str(&quoted, FileFormat::Toml).collect();
    let tags = table.ok().and_then(|mut table| table.remove("tags"));
    tags.and_then(|it| it.into_table().ok()).unwrap_or_default()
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
    } else if ["number", "integer", "float", "leading zero"]
        .iter()
        .any(|it| error.contains(it))
    {
        "\nIf the value is text, such as an address, a duration or a tag, put it in quotes."
    } else if error.contains("key with no value") || error.contains("invalid unquoted key") {
        "\nSettings are TOML: each line is key = value, and a comment starts with #."
    } else {
        ""
    }
}

pub fn from_variables(
    variables: impl IntoIterator<Item = (OsString, OsString)>,
    warnings: &mut Vec<String>,
) -> Result<Vec<Entry>> {
    let mut variables = Vec::from_iter(variables);
    variables.sort();
    let mut entries = Vec::new();
    for (variable, value) in variables {
        let variable = variable.to_string_lossy().into_owned();
        let Some(name) = variable.strip_prefix(PREFIX) else {
            continue;
        };
        let origin = Origin::Variable(variable.clone());
        match variables::meaning(name, &value.to_string_lossy()) {
            Meaning::Setting => {}
            Meaning::NotOurs => continue,
            Meaning::Unknown => {
                warnings.push(format!(
                    "{origin}: there is no such setting, so it is ignored"
                ));
                continue;
            }
        }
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
                spelling: None,
                below_tags_header: false,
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
