//! Finding the daemon that a command should talk to.

use std::env;
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow};
use peerlot_client::{Client, DEFAULT_SOCKET, Error};

use crate::settings::Settings;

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
}

impl Daemon {
    pub fn at_socket(socket: PathBuf) -> Self {
        Self {
            socket: Some(socket),
            config: None,
        }
    }

    pub fn in_config(config: PathBuf) -> Self {
        Self {
            socket: None,
            config: Some(config),
        }
    }

    pub async fn connect(&self) -> Result<Client> {
        let named = self.named_socket()?;
        let socket = named.as_deref().unwrap_or(Path::new(DEFAULT_SOCKET));
        match Client::connect(socket).await {
            Err(error @ Error::NoDaemon(_)) if named.is_none() => Err(anyhow!(
                "{error}, name another with --socket or --config, or try `peerlot testnet`"
            )),
            result => Ok(result?),
        }
    }

    /// Either flag beats either variable, which clap's own `env` cannot express.
    pub fn named_socket(&self) -> Result<Option<PathBuf>> {
        let variable = |name| env::var_os(name).filter(|value| !value.is_empty());
        let (socket, config) = match (&self.socket, &self.config) {
            (None, None) => (
                variable("PEERLOT_SOCKET").map(PathBuf::from),
                variable("PEERLOT_CONFIG").map(PathBuf::from),
            ),
            (socket, config) => (socket.clone(), config.clone()),
        };
        match (socket, config) {
            (None, Some(config)) => Ok(Some(Settings::load(&config)?.api.socket)),
            (socket, _) => Ok(socket),
        }
    }
}
