//! The state folder: locked by one daemon, and holding one file that is replaced atomically.

mod format;

use std::fs::{self, DirBuilder, File, Metadata, TryLockError};
use std::io::{self, Read, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};

use anyhow::{Context, Result, bail};
use format::DecodeError;
pub use format::State;

const FILE: &str = "state";
/// One fixed name, so that kills in the middle of a write leave no pile of them.
const UNFINISHED: &str = "state.new";
/// Several times the most peers and revocations. A longer file is cut, and fails its checksum.
const MAX_FILE_BYTES: u64 = 16 * 1024 * 1024;

/// The state is from a later release.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct LaterFormat(String);

/// The right to use a state folder, which lasts until this is dropped or the process dies.
#[derive(Debug)]
pub struct StateStore {
    path: PathBuf,
    /// The lock is on the folder itself, so it needs no disk space and leaves no stale file.
    folder: Mutex<File>,
    /// The file as the last save left it.
    saved: Mutex<Option<Metadata>>,
}

/// Makes the folder if need be, and locks it.
fn lock_folder(path: &Path) -> Result<File> {
    let cannot_use = || format!("cannot use {} (state_dir)", path.display());
    let made = DirBuilder::new().recursive(true).mode(0o700).create(path);
    let folder = made
        .and_then(|()| File::open(path))
        .with_context(cannot_use)?;
    match folder.try_lock() {
        Ok(()) => Ok(folder),
        Err(TryLockError::WouldBlock) => bail!(
            "another peerlot daemon is already running on the state folder {}; stop it, or \
             give this node a state_dir of its own",
            path.display()
        ),
        Err(TryLockError::Error(error)) => Err(error).with_context(cannot_use),
    }
}

fn is_same_file(one: &Metadata, other: &Metadata) -> bool {
    (one.dev(), one.ino()) == (other.dev(), other.ino())
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl StateStore {
    /// Makes the folder if need be, and locks it.
    pub fn open(path: &Path) -> Result<Self> {
        Ok(Self {
            folder: Mutex::new(lock_folder(path)?),
            saved: Mutex::new(None),
            path: path.to_owned(),
        })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Whether the last save is still there, as it was written and in the folder that is locked.
    pub fn is_intact(&self) -> bool {
        let stamp = |file: &Metadata| (file.len(), file.modified().ok());
        let unchanged = |saved: &Metadata| {
            let found = fs::metadata(self.path.join(FILE));
            found.is_ok_and(|found| is_same_file(&found, saved) && stamp(&found) == stamp(saved))
        };
        self.holds_folder() && lock(&self.saved).as_ref().is_none_or(unchanged)
    }

    fn holds_folder(&self) -> bool {
        let folders = (lock(&self.folder).metadata(), fs::metadata(&self.path));
        matches!(folders, (Ok(locked), Ok(found)) if is_same_file(&locked, &found))
    }

    /// The saved state, or an empty one at first. A damaged file is set aside with a warning,
    /// since the cluster can teach the node all of it again.
    pub fn load(&self) -> Result<State> {
        let path = self.path.join(FILE);
        let cannot_read = || format!("cannot read {}", path.display());
        let mut bytes = Vec::new();
        match File::open(&path).and_then(|it| it.take(MAX_FILE_BYTES).read_to_end(&mut bytes)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(State::default()),
            read => read.with_context(cannot_read)?,
        };
        match State::decode(&bytes) {
            Ok(state) => Ok(state),
            Err(DecodeError::Corrupt(cause)) => {
                // Named by its contents, so that it replaces no other damaged file.
                let name = format!("corrupt-{:016x}", peerlot_identity::fingerprint(&bytes));
                let aside = path.with_extension(name);
                fs::rename(&path, &aside)
                    .with_context(|| format!("cannot set the damaged {} aside", path.display()))?;
                tracing::warn!(
                    kept_as = %aside.display(),
                    "the state file is damaged, so starting afresh: {cause}"
                );
                Ok(State::default())
            }
            Err(newer @ DecodeError::Newer(_)) => {
                let advice = "upgrade again, or move the file away to start afresh";
                Err(LaterFormat(format!("{}: {newer}; {advice}", cannot_read())).into())
            }
        }
    }

    /// Replaces the saved state, blocking until it is on disk. After a crash or an error the
    /// file holds either the old state or the new. Calls must not overlap.
    ///
    /// A folder that was removed or replaced is made and locked again.
    pub fn save(&self, state: &State) -> Result<()> {
        if !self.holds_folder() {
            *lock(&self.folder) = lock_folder(&self.path)?;
        }
        let (unfinished, path) = (self.path.join(UNFINISHED), self.path.join(FILE));
        let replace = || {
            let mut file = File::create(&unfinished)?;
            file.write_all(&state.encode())?;
            file.sync_all()?;
            fs::rename(&unfinished, &path)?;
            *lock(&self.saved) = Some(file.metadata()?);
            lock(&self.folder).sync_all()
        };
        replace()
            .inspect_err(|_| drop(fs::remove_file(&unfinished)))
            .with_context(|| format!("cannot write {}", path.display()))
    }
}

#[cfg(test)]
mod tests;
