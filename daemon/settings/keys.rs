//! Every setting: its key, its type and its range.

use std::time::Duration;

use peerlot_identity::limits::{self, MAX_ADDRESSES};
use peerlot_sampler::Strategy;
use tracing::level_filters::LevelFilter;

use super::sources::{Entry, Origin};
use super::value::{Problem, parse_listen, parse_loopback, parse_tcp};
use super::variables::{nearest_flag, variable_for};
use super::{LogFormat, Settings, services, warnings};

/// Each is resolved and dialled from time to time, and a handful is plenty.
const MAX_SEEDS: usize = 256;
/// A reply must fit one message.
const MAX_BATCH: usize = peerlot_gossip::limits::MAX_ITEMS;
/// A request that lists everything held must fit one message.
pub const MAX_MEMORY: usize = 16_384;
/// Below this, timers are too coarse to keep; above the other, the dead are served for minutes.
const PERIODS: [Duration; 2] = [Duration::from_millis(10), Duration::from_secs(60)];
const CENTURY: Duration = Duration::from_hours(100 * 8766);

/// How alike a misspelt key must be to a real one for that to be suggested, from 0 to 1.
const LIKENESS: f64 = 0.6;

const KEYS: [&str; 23] = [
    "listen",
    "advertise",
    "seeds",
    "key",
    "certificate",
    "authority",
    "renew_from",
    "ca_dir",
    "issuer.certificate_life",
    "issuer.grace",
    "state_dir",
    "api.socket",
    "api.listen",
    "metrics.listen",
    "dns.listen",
    "gossip.interval",
    "gossip.batch",
    "gossip.probe_timeout",
    "gossip.offload",
    "sampler.memory",
    "sampler.strategy",
    "log.level",
    "log.format",
];

const LEVELS: [(&str, LevelFilter); 7] = [
    ("off", LevelFilter::OFF),
    ("error", LevelFilter::ERROR),
    ("warn", LevelFilter::WARN),
    ("warning", LevelFilter::WARN),
    ("info", LevelFilter::INFO),
    ("debug", LevelFilter::DEBUG),
    ("trace", LevelFilter::TRACE),
];

pub fn apply(settings: &mut Settings, entry: &Entry) -> Result<(), Problem> {
    if entry.section.as_deref() == Some("tags") {
        return apply_tag(settings, entry);
    }
    if entry.section.as_deref() == Some("services") {
        return services::apply(settings, entry);
    }
    let path = || entry.path(&settings.file);
    match entry.key().as_str() {
        "listen" => settings.listen = entry.address(parse_listen)?,
        "advertise" => settings.advertise = entry.list(MAX_ADDRESSES)?,
        "seeds" => settings.seeds = entry.list(MAX_SEEDS)?,
        "key" => settings.key = path()?,
        "certificate" => settings.certificate = path()?,
        "authority" => settings.authority = Some(path()?),
        "renew_from" => settings.renew_from = entry.list(MAX_ADDRESSES)?,
        "ca_dir" => settings.ca_dir = Some(path()?),
        "issuer.certificate_life" => {
            let life = entry.duration([Duration::from_secs(2), CENTURY])?;
            settings.issuer.certificate_life = life.as_secs();
        }
        "issuer.grace" => {
            settings.issuer.grace = entry.duration([Duration::ZERO, CENTURY])?.as_secs()
        }
        "state_dir" => settings.state_dir = path()?,
        "api.socket" => settings.api.socket = path()?,
        "api.listen" => settings.api.listen = entry.address(parse_loopback)?,
        "metrics.listen" => settings.metrics.listen = entry.address(parse_tcp)?,
        "dns.listen" => settings.dns.listen = entry.address(parse_loopback)?,
        "gossip.interval" => settings.gossip.interval = entry.duration(PERIODS)?,
        "gossip.batch" => settings.gossip.batch = entry.count(MAX_BATCH)?,
        "gossip.probe_timeout" => settings.gossip.probe_timeout = entry.duration(PERIODS)?,
        "gossip.offload" => settings.gossip.offload = entry.switch()?,
        "sampler.memory" => settings.sampler.memory = entry.count(MAX_MEMORY)?,
        "sampler.strategy" => {
            let strategies = [Strategy::Default, Strategy::Paper, Strategy::None];
            settings.sampler.strategy = entry.choice(&strategies.map(|it| (it.name(), it)))?;
        }
        "log.level" => settings.log.level = entry.choice(&LEVELS)?,
        "log.format" => {
            let formats = [("text", LogFormat::Text), ("json", LogFormat::Json)];
            settings.log.format = entry.choice(&formats)?;
        }
        _ => return Err(unknown(entry)),
    }
    Ok(())
}

fn apply_tag(settings: &mut Settings, entry: &Entry) -> Result<(), Problem> {
    let value = entry.tag_value();
    let value = value.map_err(|problem| warnings::misplaced(entry).unwrap_or(problem))?;
    let key = &entry.name;
    limits::check_tag(key, &value).map_err(|error| error.to_string())?;
    if key.trim() != key || value.trim() != value {
        return Err("the tag's key or value starts or ends with a space; remove it".into());
    }
    settings.tags.insert(key.clone(), value);
    Ok(())
}

pub fn is_key(key: &str) -> bool {
    KEYS.contains(&key)
}

pub fn is_path(key: &str) -> bool {
    [
        "key",
        "certificate",
        "authority",
        "ca_dir",
        "state_dir",
        "api.socket",
    ]
    .contains(&key)
}

pub fn is_section(name: &str) -> bool {
    name == "tags" || name == "services" || keys_in(name).next().is_some()
}

fn keys_in(section: &str) -> impl Iterator<Item = &'static str> {
    let inside = move |key: &&str| key.split_once('.').is_some_and(|(it, _)| it == section);
    KEYS.into_iter().filter(inside)
}

/// The setting or section that `key` resembles, if there is one.
pub fn nearest(key: &str) -> Option<&'static str> {
    let last_part = |key: &str| key.rsplit('.').next().unwrap_or_default().to_owned();
    let likeness = |known: &str| {
        // The right name in the wrong section counts, and so does one cut short or with a word
        // added, though less than a slip of one letter.
        let misplaced = last_part(known) == last_part(key);
        let (flat, flat_key) = (known.replace('.', "_"), key.replace('.', "_"));
        let shortened = flat.starts_with(&flat_key) && (key.is_empty() || key.len() > 3);
        let lengthened =
            flat_key.starts_with(&format!("{flat}_")) && (is_key(known) || known == "tags");
        let floor = if misplaced || shortened || lengthened {
            LIKENESS
        } else {
            0.0
        };
        strsim::normalized_damerau_levenshtein(known, key).max(floor)
    };
    let sections = KEYS.iter().filter_map(|key| Some(key.split_once('.')?.0));
    let candidates = KEYS.into_iter().chain(sections).chain(["tags"]);
    let best = candidates.max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
    best.filter(|best| likeness(best) >= LIKENESS)
}

/// Says what was probably meant.
fn unknown(entry: &Entry) -> Problem {
    let key = entry.key().to_lowercase();
    let spell = |key: &str| match entry.origin {
        Origin::File(_) => key.to_owned(),
        Origin::Variable(_) => variable_for(key),
    };
    let all = |keys: &mut dyn Iterator<Item = &str>| Vec::from_iter(keys.map(spell)).join(", ");

    if entry.section.is_none() && is_section(&entry.name) {
        let wanted = match entry.name.as_str() {
            "tags" => format!("one setting for each tag, such as {}", spell("tags.zone")),
            "services" => "a section [services.NAME] for each service".to_owned(),
            section => format!("settings inside it: {}", all(&mut keys_in(section))),
        };
        return entry.expected(&wanted);
    }
    if matches!(entry.origin, Origin::File(_))
        && let Some(section) = &entry.section
        && (is_key(&entry.name) || is_section(&entry.name))
    {
        let name = &entry.name;
        return format!("unknown setting; {name} belongs above [{section}], before any section");
    }

    let flag = nearest_flag(&key).filter(|_| matches!(entry.origin, Origin::Variable(_)));
    match (flag.or_else(|| nearest(&key)), entry.section.as_deref()) {
        (Some("tags"), _) if matches!(entry.origin, Origin::Variable(_)) => {
            format!("unknown setting; did you mean {}?", spell("tags.KEY"))
        }
        (Some(best), _) => format!("unknown setting; did you mean {}?", spell(best)),
        (_, Some(section)) if is_section(section) => {
            let known = all(&mut keys_in(section));
            format!("unknown setting; expected one of {known}")
        }
        _ => {
            let known = all(&mut KEYS.into_iter().chain(["tags.KEY", "services.NAME.port"]));
            format!("unknown setting; expected one of {known}")
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_suggested_key_is_real_and_in_the_manual() {
        let manual = std::fs::read_to_string("docs/configuration.md").unwrap();
        for key in KEYS {
            let error = Settings::of_text("x.toml".as_ref(), &format!("{key} = 1.5")).unwrap_err();
            assert!(
                error.to_string().contains("found the number 1.5"),
                "{error}"
            );
            assert!(manual.contains(&format!("| `{key}` |")), "{key}");
        }
    }
}
