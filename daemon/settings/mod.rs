//! The daemon's settings.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::Result;
use serde::Deserialize;

#[derive(Deserialize)]
pub struct Settings {
    pub api: Api,
    #[serde(default)]
    pub metrics: Metrics,
}

#[derive(Deserialize)]
pub struct Api {
    pub socket: PathBuf,
    pub listen: Option<SocketAddr>,
}

#[derive(Default, Deserialize)]
pub struct Metrics {
    pub listen: Option<SocketAddr>,
}

impl Settings {
    pub fn load(path: &Path) -> Result<Self> {
        let file = config::File::from(path).format(config::FileFormat::Toml);
        let loaded = config::Config::builder().add_source(file).build()?;
        let mut settings: Self = loaded.try_deserialize()?;
        settings.api.socket = path.with_file_name("").join(settings.api.socket);
        Ok(settings)
    }
}
