//! Takes what the daemon needs from its host, and decides whether a failure is worth a restart.

use std::fs::TryLockError;
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileTypeExt;
use std::path::Path;

use anyhow::{Context, Error, Result};
use peerlot_gossip::{MAX_MESSAGE_BYTES, Remembered};
use peerlot_identity::{Revocation, Verifier};
use peerlot_transport::{Credentials, Endpoint, Options};

use super::addresses::Addresses;
use super::enrolment::open_issuer;
use super::storage::Storage;
use super::systemd;
use crate::api::Listeners;
use crate::enrol::issuer::Issuer;
use crate::logging::{self, LogHandle};
use crate::settings::{self, Settings};
use crate::state::LaterFormat;

/// A failure to start that only a person can fix, such as a missing key or a wrong setting.
#[derive(Debug, thiserror::Error)]
#[error("{0:#}")]
pub struct NeedsOperator(Error);

impl NeedsOperator {
    /// `EX_CONFIG`, after which the unit does not restart. A busy port, a full disk or a late
    /// interface exits with 1, and is tried again.
    pub const EXIT_STATUS: u8 = 78;
}

pub struct Resources {
    pub settings: Settings,
    pub credentials: Credentials,
    pub logging: LogHandle,
    pub verifier: Verifier,
    pub storage: Storage,
    pub remembered: Remembered,
    pub endpoint: Endpoint,
    pub addresses: Addresses,
    /// Those of the keys that this node replaces.
    pub revocations: Vec<Revocation>,
    pub issuer: Option<Issuer>,
}

impl Resources {
    /// Reads files and binds sockets, so it can block.
    pub fn acquire(config_file: &Path) -> Result<(Self, Listeners)> {
        let settings = Settings::load(config_file).map_err(needs_operator)?;
        let credentials = settings::load_credentials(&settings).map_err(needs_operator)?;
        let logging = logging::init(&settings.log);
        let verifier = Verifier::new(credentials.authorities.clone());
        let (storage, remembered) =
            Storage::open(&settings.state_dir, &verifier).map_err(classify)?;
        let options = Options {
            offload: settings.gossip.offload,
            max_message_bytes: MAX_MESSAGE_BYTES,
        };
        let endpoint = Endpoint::bind(settings.listen, credentials.clone(), options)
            .with_context(|| format!("cannot listen on UDP {} (listen)", settings.listen))
            .map_err(classify)?;
        let addresses = Addresses::list(&settings, endpoint.local_addr())?;
        endpoint.set_host_addresses(&addresses.identifying);
        let listeners = Listeners::bind(&settings).map_err(|error| {
            match settings.api.socket.symlink_metadata() {
                Ok(file) if !file.file_type().is_socket() => needs_operator(error),
                _ => classify(error),
            }
        })?;
        // Another daemon's lock on the folder may go, as in a restart.
        let issuer = open_issuer(&settings, &credentials).map_err(|error| {
            match error.is::<TryLockError>() {
                true => error,
                false => needs_operator(error),
            }
        })?;
        let resources = Self {
            revocations: settings::bundled_revocations(&settings, &credentials.authorities),
            issuer,
            settings,
            credentials,
            logging,
            verifier,
            storage,
            remembered,
            endpoint,
            addresses,
        };
        Ok((resources, listeners))
    }
}

/// Marks the error as not worth a restart. Outside a service the exit status stays 1.
pub fn needs_operator(error: Error) -> Error {
    match systemd::is_supervising() {
        true => NeedsOperator(error).into(),
        false => error,
    }
}

/// Marks the error if it comes from a wrong path, permission or format, which waiting cannot cure.
fn classify(error: Error) -> Error {
    use ErrorKind::*;
    let lasting = |cause: &io::Error| {
        let symlink_loop = cause.raw_os_error() == Some(rustix::io::Errno::LOOP.raw_os_error());
        symlink_loop
            || matches!(
                cause.kind(),
                AlreadyExists
                    | InvalidFilename
                    | InvalidInput
                    | IsADirectory
                    | NotADirectory
                    | NotFound
                    | PermissionDenied
                    | ReadOnlyFilesystem
            )
    };
    match error.is::<LaterFormat>() || error.downcast_ref().is_some_and(lasting) {
        true => needs_operator(error),
        false => error,
    }
}
