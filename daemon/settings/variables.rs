//! Which `PEERLOT_` variables are meant for the daemon.
//!
//! Kubernetes, Docker and images set variables with this prefix too, so an unknown one cannot be
//! an error. One that resembles a setting is, since it was surely meant as that setting.

use super::keys;

pub const PREFIX: &str = "PEERLOT_";
/// These stand for flags of the commands, and are not settings.
pub const FOR_COMMANDS: [&str; 4] = ["config", "socket", "token", "token_file"];
/// How images and build tools end the names of their variables.
const IMAGE_FACTS: [&str; 12] = [
    "version", "release", "revision", "commit", "build", "image", "sha256", "checksum", "home",
    "user", "uid", "gid",
];

#[derive(Debug, PartialEq)]
pub enum Meaning {
    /// A setting, or so like one that it must be refused.
    Setting,
    /// Another program's, or a command's.
    NotOurs,
    /// Passed over with a warning.
    Unknown,
}

/// `name` is without the prefix.
pub fn meaning(name: &str, value: &str) -> Meaning {
    let name = name.to_lowercase();
    let key = name.replace("__", ".");
    if key.starts_with("tags.") || key.starts_with("services.") || keys::is_key(&key) {
        Meaning::Setting
    } else if FOR_COMMANDS.contains(&name.as_str()) || is_from_platform(&name, value) {
        Meaning::NotOurs
    } else if name.contains("__") || keys::nearest(&key).is_some() || nearest_flag(&key).is_some() {
        Meaning::Setting
    } else {
        Meaning::Unknown
    }
}

/// The command's variable that `key` is a slip for.
pub fn nearest_flag(key: &str) -> Option<&'static str> {
    let is_slip = |flag: &&str| strsim::damerau_levenshtein(flag, key) <= 1;
    FOR_COMMANDS.into_iter().find(is_slip)
}

/// Kubernetes names variables after each Service, and Docker after each linked container.
fn is_from_platform(name: &str, value: &str) -> bool {
    let words = Vec::from_iter(name.split('_'));
    let is_protocol = |word: &str| ["tcp", "udp", "sctp"].contains(&word);
    let is_service = |pair: &[&str]| matches!(pair, ["service", "host" | "port"]);
    let is_port =
        |it: &[&str]| it[0] == "port" && it[1].parse::<u16>().is_ok() && is_protocol(it[2]);
    let is_meant_as_ours = name.contains("__") || words[0] == "tags";
    let by_ending = match words[words.len() - 1] {
        "port" => value
            .split_once("://")
            .is_some_and(|(scheme, _)| is_protocol(scheme)),
        "name" => value.starts_with('/'),
        // An image's tag, unless it looks like one of ours.
        "tag" => !value.contains('='),
        last => IMAGE_FACTS.contains(&last) && !is_meant_as_ours,
    };
    by_ending
        || words.windows(2).any(|pair| pair[0] == "env")
        || words.windows(2).any(is_service)
        || words.windows(3).any(is_port)
}

/// The variable that sets `key`.
pub fn variable_for(key: &str) -> String {
    format!("{PREFIX}{}", key.replace('.', "__").to_uppercase())
}
