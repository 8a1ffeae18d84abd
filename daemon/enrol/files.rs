//! Writing keys and certificates so that none is overwritten and none is left half made.

use std::fs::{self, File, Metadata, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use tempfile::NamedTempFile;

use crate::settings::read_text;

pub const SECRET: u32 = 0o600;
pub const PUBLIC: u32 = 0o644;

/// New files and folders, which are removed again unless the command gets to [`Self::keep`].
#[derive(Default)]
pub struct Draft {
    made: Vec<PathBuf>,
}

impl Draft {
    /// Writes a file that must not exist yet, and any folders that it needs.
    pub fn create(&mut self, path: &Path, text: &str, mode: u32) -> Result<()> {
        ensure!(
            path.symlink_metadata().is_err(),
            "{} already exists, and is never overwritten; nothing was changed",
            path.display()
        );
        let mut create = || {
            self.make_folder(folder_of(path))?;
            stage(path, text, mode)?.persist_noclobber(path)?;
            self.made.push(path.to_owned());
            File::open(folder_of(path))?.sync_all()
        };
        create().with_context(|| format!("cannot write {}", path.display()))
    }

    fn make_folder(&mut self, folder: &Path) -> io::Result<()> {
        if !folder.try_exists()? {
            self.make_folder(folder_of(folder))?;
            match fs::create_dir(folder) {
                Ok(()) => {
                    self.made.push(folder.to_owned());
                    inherit_owner(&File::open(folder)?, folder_of(folder))?;
                    File::open(folder_of(folder))?.sync_all()?;
                }
                // Several nodes may be enrolled side by side at the same moment.
                Err(_) if folder.is_dir() => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    pub fn keep(self) {
        self.keep_for_now();
    }

    /// Returns what [`undo`] would need to remove.
    pub fn keep_for_now(mut self) -> Vec<PathBuf> {
        std::mem::take(&mut self.made)
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        undo(&self.made);
    }
}

pub fn undo(made: &[PathBuf]) {
    for path in made.iter().rev() {
        let _ = fs::remove_file(path).or_else(|_| fs::remove_dir(path));
    }
}

/// Writes or replaces a public file in one step, so that a daemon never reloads half of it.
pub fn replace(path: &Path, text: &str) -> Result<()> {
    put(path, text, PUBLIC)
}

/// The same with any mode for a new file, and with any folders that it needs.
pub fn write(path: &Path, text: &str, mode: u32) -> Result<()> {
    let mut draft = Draft::default();
    let made = draft.make_folder(folder_of(path));
    made.with_context(|| format!("cannot write {}", path.display()))?;
    put(path, text, mode)?;
    draft.keep();
    Ok(())
}

/// Succeeds if there is room and permission for a small file at each path, all at once.
pub fn check_writable(paths: &[&Path]) -> Result<()> {
    let try_out = |path: &&Path| {
        stage(path, "\n", SECRET).with_context(|| format!("cannot write {}", path.display()))
    };
    paths
        .iter()
        .map(try_out)
        .collect::<Result<Vec<_>>>()
        .map(drop)
}

pub fn exists(path: &Path) -> Result<bool> {
    path.try_exists()
        .with_context(|| format!("cannot use {}", path.display()))
}

/// Succeeds if there is no such file, too.
pub fn remove(path: &Path) -> Result<()> {
    match path.symlink_metadata().and_then(|_| fs::remove_file(path)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        outcome => outcome.with_context(|| format!("cannot remove {}", path.display())),
    }
}

fn put(path: &Path, text: &str, mode: u32) -> Result<()> {
    let replace = || {
        let old = fs::metadata(path).ok();
        let staged = stage(path, text, old.as_ref().map_or(mode, Metadata::mode))?;
        if let Some(old) = old {
            // Whoever could read it still can. Only root may keep another user as its owner.
            let _ = fchown(staged.as_file(), Some(old.uid()), Some(old.gid()));
        }
        staged.persist(path)?;
        File::open(folder_of(path))?.sync_all()
    };
    replace().with_context(|| format!("cannot write {}", path.display()))
}

/// The finished contents under a temporary name beside `path`. It is born with mode 0600.
fn stage(path: &Path, text: &str, mode: u32) -> io::Result<NamedTempFile> {
    let mut staged = NamedTempFile::new_in(folder_of(path))?;
    staged.write_all(text.as_bytes())?;
    let file = staged.as_file();
    inherit_owner(file, folder_of(path))?;
    file.set_permissions(Permissions::from_mode(mode))?;
    file.sync_all()?;
    Ok(staged)
}

/// Under sudo, a key in the service's folder must still be readable by the service.
fn inherit_owner(file: &File, folder: &Path) -> io::Result<()> {
    let folder = fs::metadata(folder)?;
    if file.metadata()?.uid() == 0 && folder.uid() != 0 {
        // Containers and some mounts forbid this, and there the file stays root's.
        let _ = fchown(file, Some(folder.uid()), Some(folder.gid()));
    }
    Ok(())
}

fn folder_of(path: &Path) -> &Path {
    let parent = path.parent().filter(|it| !it.as_os_str().is_empty());
    parent.unwrap_or(Path::new("."))
}

/// Reads and parses a file, naming it in any error.
pub fn read<T>(path: &Path, parse: impl FnOnce(&str) -> Result<T>) -> Result<T> {
    let read = || parse(&read_text(path)?);
    read().with_context(|| format!("cannot use {}", path.display()))
}

/// Reads a JSON file of ours. Its version comes first, as another may redefine the rest.
pub fn read_json<T: DeserializeOwned>(path: &Path, version: u64) -> Result<T> {
    #[derive(Deserialize)]
    struct Header {
        version: u64,
    }
    let read = || {
        let bytes = fs::read(path)?;
        let found = serde_json::from_slice::<Header>(&bytes)?.version;
        ensure!(
            found == version,
            "it is of version {found}, and this peerlot reads version {version}"
        );
        Ok(serde_json::from_slice(&bytes)?)
    };
    read().with_context(|| format!("cannot use {}", path.display()))
}

/// The files with this extension in a folder that need not exist.
pub fn list(folder: &Path, extension: &str) -> Result<Vec<PathBuf>> {
    let paths = folder
        .read_dir()
        .and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
    let mut paths: Vec<PathBuf> = match paths {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
        paths => paths.with_context(|| format!("cannot read {}", folder.display()))?,
    };
    paths.retain(|path| path.extension().is_some_and(|it| it == extension));
    Ok(paths)
}

/// One file may serve as both key and certificate, and replacing that would lose the key.
pub fn holds_no_key(path: &Path) -> bool {
    read_text(path).is_ok_and(|text| !text.contains("PRIVATE KEY"))
}
