//! Finding the daemon that a command should talk to.

use std::env;
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow};
use peerlot_client::{Client, DEFAULT_SOCKET, Error};

use crate::settings::{CONFIG_FILE, DEFAULT_CONFIG, Settings};

/// The flags that name a daemon.
#[derive(clap::Args, Default)]
pub struct Daemon {
    /// The daemon's API socket [env: PEERLOT_SOCKET] [default: /run/peerlot/api.sock]
    #[arg(long, value_name = "PATH", global = true, display_order = 100)]
    socket: Option<PathBuf>,

    /// Take the socket from this settings file [env: PEERLOT_CONFIG]
    #[arg(
        long,
        value_name = "FILE",
        global = true,
        display_order = 101,
        conflicts_with = "socket"
    )]
    config: Option<PathBuf>,

    /// Take the socket from the settings in this node's folder
    #[arg(long, value_name = "NODE", global = true, display_order = 102, conflicts_with_all = ["socket", "config"])]
    dir: Option<PathBuf>,
}

/// The flags that name a settings file.
#[derive(clap::Args)]
pub struct SettingsFile {
    /// The settings file [env: PEERLOT_CONFIG] [default: /etc/peerlot/peerlot.toml]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,

    /// The node's folder, which has the settings as peerlot.toml
    #[arg(long, value_name = "NODE", conflicts_with = "config")]
    dir: Option<PathBuf>,
}

impl SettingsFile {
    pub fn path(self) -> PathBuf {
        let named = self.config.or(self.dir.map(|dir| dir.join(CONFIG_FILE)));
        let named = named.or_else(|| variable("PEERLOT_CONFIG"));
        named.unwrap_or(DEFAULT_CONFIG.into())
    }
}

fn variable(name: &str) -> Option<PathBuf> {
    env::var_os(name)
        .filter(|value| !value.is_empty())
        .map(PathBuf::from)
}

impl Daemon {
    pub fn new(socket: Option<PathBuf>, config: Option<PathBuf>) -> Self {
        Self {
            socket,
            config,
            dir: None,
        }
    }

    pub fn at_socket(socket: PathBuf) -> Self {
        Self::new(Some(socket), None)
    }

    pub fn in_config(config: PathBuf) -> Self {
        Self::new(None, Some(config))
    }

    pub async fn connect(&self) -> Result<Client> {
        let named = self.named_socket()?;
        let socket = named.as_deref().unwrap_or(Path::new(DEFAULT_SOCKET));
        match Client::connect(socket).await {
            Err(error @ Error::NoDaemon(_)) if named.is_none() => Err(anyhow!(
                "{error}, name another with --socket, --config or --dir, or try `peerlot testnet`"
            )),
            result => Ok(result?),
        }
    }

    /// Any flag beats either variable, which clap's own `env` cannot express.
    pub fn named_socket(&self) -> Result<Option<PathBuf>> {
        let in_dir = self.dir.as_ref().map(|dir| dir.join(CONFIG_FILE));
        let (socket, config) = match (self.socket.clone(), self.config.clone().or(in_dir)) {
            (None, None) => (variable("PEERLOT_SOCKET"), variable("PEERLOT_CONFIG")),
            flags => flags,
        };
        match (socket, config) {
            (None, Some(config)) => Ok(Some(Settings::load(&config)?.api.socket)),
            (socket, _) => Ok(socket),
        }
    }
}
