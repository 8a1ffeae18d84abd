//! The daemon's settings: defaults, then a TOML file, then `PEERLOT_` variables.
//!
//! `config` reads both sources, but its conversions are not used: they round 2.6 to 3, take
//! `true` for 1 and forget where a value came from. Each value is checked here, in [`keys`].

pub mod advertise;
mod credentials;
pub mod dns;
mod keys;
mod seed;
mod services;
mod sources;
mod spelling;
mod text;
mod value;
mod variables;
mod warnings;

use std::collections::BTreeMap;
use std::env;
use std::ffi::OsString;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::{self, Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use peerlot_identity::{Tags, limits};
use peerlot_sampler::Strategy;
use socket2::{Domain, Socket, Type};
use tracing::level_filters::LevelFilter;

use crate::services::Service;
pub use advertise::Advertise;
pub use credentials::{bundled_revocations, load_credentials};
pub use keys::MAX_MEMORY;
pub use seed::Seed;
use sources::{Entry, Origin};
pub use text::{decode_text, read_text};
pub use value::parse_listen;

/// Where the packaged service keeps its settings.
pub const DEFAULT_CONFIG: &str = "/etc/peerlot/peerlot.toml";
/// The settings in a node's folder.
pub const CONFIG_FILE: &str = "peerlot.toml";
/// The longest path that fits `sockaddr_un` on Linux, in bytes.
pub const MAX_SOCKET_PATH: usize = 107;
/// The gossip port, where an address gives none.
pub const DEFAULT_PORT: u16 = 7470;
/// The trusted authorities, beside the settings file, unless `authority` names another file.
pub const AUTHORITY_FILE: &str = "authority.cert";

const DAY: u64 = 86_400;

/// A file with more mistakes than this is probably not a settings file.
const MAX_COMPLAINTS: usize = 10;

/// Checked settings, with every path absolute. `docs/configuration.md` describes each.
#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    /// The file that they came from.
    pub file: PathBuf,
    pub listen: SocketAddr,
    pub advertise: Vec<Advertise>,
    pub seeds: Vec<Seed>,
    pub tags: Tags,
    /// By name, in lower case.
    pub services: BTreeMap<String, Service>,
    pub key: PathBuf,
    pub certificate: PathBuf,
    /// If `None`, [`AUTHORITY_FILE`] or else the authority that came with the certificate.
    pub authority: Option<PathBuf>,
    pub renew_from: Vec<Seed>,
    /// Makes the node the issuer of the authority in this folder.
    pub ca_dir: Option<PathBuf>,
    pub issuer: IssuerSettings,
    pub state_dir: PathBuf,
    pub api: Api,
    pub metrics: Metrics,
    pub dns: Dns,
    pub gossip: Gossip,
    pub sampler: Sampler,
    pub log: Log,
    /// What was accepted but may not do what was meant, each with its file or variable.
    pub warnings: Vec<String>,
}

/// In seconds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct IssuerSettings {
    pub certificate_life: u64,
    pub grace: u64,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Api {
    pub socket: PathBuf,
    /// Always a loopback address.
    pub listen: Option<SocketAddr>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Metrics {
    pub listen: Option<SocketAddr>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Dns {
    /// Always a loopback address.
    pub listen: Option<SocketAddr>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Gossip {
    pub interval: Duration,
    pub batch: usize,
    pub probe_timeout: Duration,
    pub offload: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Sampler {
    pub memory: usize,
    pub strategy: Strategy,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Log {
    pub level: LevelFilter,
    pub format: LogFormat,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LogFormat {
    Text,
    Json,
}

impl Settings {
    /// Reads `file` and this process's variables.
    pub fn load(file: &Path) -> Result<Self> {
        let text = read_text(file)
            .with_context(|| format!("cannot read the settings file {}", file.display()))?;
        Self::parse(file, &text, env::vars_os())
    }

    /// Whether the node asks an issuer for its certificates, which may be itself.
    pub fn renews(&self) -> bool {
        self.ca_dir.is_some() || !self.renew_from.is_empty()
    }

    pub fn authority_file(&self) -> PathBuf {
        let usual = || self.file.with_file_name(AUTHORITY_FILE);
        self.authority.clone().unwrap_or_else(usual)
    }

    /// Where a renewed certificate goes if `certificate` cannot be written.
    pub fn renewed_certificate(&self) -> PathBuf {
        self.state_dir.join("renewed.cert")
    }

    /// What `text` would set if it were in `file`, with this process's variables.
    pub fn of_text_and_variables(file: &Path, text: &str) -> Result<Self> {
        let mut entries = sources::from_file(file, text)?;
        entries.extend(sources::from_variables(env::vars_os(), &mut Vec::new())?);
        Self::from_entries(file, &entries)
    }

    /// Applies `text` and then `variables` to the defaults, and reports every mistake at once.
    fn parse(
        file: &Path,
        text: &str,
        variables: impl IntoIterator<Item = (OsString, OsString)>,
    ) -> Result<Self> {
        let mut entries = sources::from_file(file, text)?;
        let mut ignored = Vec::new();
        entries.extend(sources::from_variables(variables, &mut ignored)?);
        let mut settings = Self::from_entries(file, &entries)?;
        settings.warnings.extend(ignored);

        // Only the path in force matters, since a variable is the usual cure for a long one.
        let length = settings.api.socket.as_os_str().len();
        let last = entries.iter().rfind(|entry| entry.key() == "api.socket");
        ensure!(
            length <= MAX_SOCKET_PATH,
            "{}: api.socket: {} is {length} bytes long, and a Unix socket's path can have at most \
             {MAX_SOCKET_PATH}; choose a shorter one",
            last.map_or(Origin::File(file.into()), |entry| entry.origin.clone()),
            settings.api.socket.display(),
        );
        Ok(settings)
    }

    /// What `text` would set if it were in `file`, whatever the variables say.
    pub fn of_text(file: &Path, text: &str) -> Result<Self> {
        Self::from_entries(file, &sources::from_file(file, text)?)
    }

    fn from_entries(file: &Path, entries: &[Entry]) -> Result<Self> {
        let mut settings = Self::defaults(path::absolute(file)?);
        let mut complaints = Vec::new();
        for entry in entries {
            let about = |text| format!("{}: {}: {text}", entry.origin, entry.key().escape_debug());
            match keys::apply(&mut settings, entry) {
                Ok(()) => settings.warnings.extend(warnings::about(entry).map(about)),
                // Compose and Helm give an empty text for a value that nobody has set.
                Err(_) if entry.is_empty_variable() && keys::is_key(&entry.key()) => {
                    let warning = about("it is empty, so it is ignored".into());
                    settings.warnings.push(warning);
                }
                Err(problem) => complaints.push(about(problem)),
            }
        }
        complaints.truncate(MAX_COMPLAINTS);
        if !complaints.is_empty() {
            bail!(complaints.join("\n"));
        }
        limits::check_tags(&settings.tags).with_context(|| format!("{}: tags", file.display()))?;
        services::check(&settings).with_context(|| format!("{}: services", file.display()))?;
        Ok(settings)
    }

    fn defaults(file: PathBuf) -> Self {
        let core = peerlot_gossip::Config::default();
        Self {
            listen: every_address(DEFAULT_PORT),
            advertise: Vec::new(),
            seeds: Vec::new(),
            tags: Tags::new(),
            services: BTreeMap::new(),
            key: file.with_file_name("node.key"),
            certificate: file.with_file_name("node.cert"),
            authority: None,
            renew_from: Vec::new(),
            ca_dir: None,
            issuer: IssuerSettings {
                // Renewed after 30 days, so the issuer can be down for 60.
                certificate_life: 90 * DAY,
                // A host that was off for a month more is better looked at than let back in.
                grace: 30 * DAY,
            },
            state_dir: "/var/lib/peerlot".into(),
            api: Api {
                socket: peerlot_client::DEFAULT_SOCKET.into(),
                listen: None,
            },
            metrics: Metrics { listen: None },
            dns: Dns { listen: None },
            gossip: Gossip {
                interval: core.interval,
                batch: core.sampler.batch,
                probe_timeout: core.probe_timeout,
                offload: true,
            },
            sampler: Sampler {
                memory: core.sampler.memory,
                strategy: core.sampler.strategy,
            },
            log: Log {
                level: LevelFilter::INFO,
                format: LogFormat::Text,
            },
            warnings: Vec::new(),
            file,
        }
    }
}

/// Both families where the kernel has IPv6, so that a host with only one needs no setting.
fn every_address(port: u16) -> SocketAddr {
    match Socket::new(Domain::IPV6, Type::DGRAM, None) {
        Ok(_) => (Ipv6Addr::UNSPECIFIED, port).into(),
        Err(_) => (Ipv4Addr::UNSPECIFIED, port).into(),
    }
}

#[cfg(test)]
mod tests;
