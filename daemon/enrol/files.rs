//! Writing keys and certificates so that none is overwritten and none is left half made.

use std::fs::{self, File, Metadata, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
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
                Ok(()) => self.made.push(folder.to_owned()),
                // Several nodes may be enrolled side by side at the same moment.
                Err(_) if folder.is_dir() => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    pub fn keep(mut self) {
        self.made.clear();
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        for path in self.made.iter().rev() {
            let _ = fs::remove_file(path).or_else(|_| fs::remove_dir(path));
        }
    }
}

/// Writes or replaces a public file in one step, so that a daemon never reloads half of it.
pub fn replace(path: &Path, text: &str) -> Result<()> {
    let replace = || {
        let old = fs::metadata(path).ok();
        let staged = stage(path, text, old.as_ref().map_or(PUBLIC, Metadata::mode))?;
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
    // Under sudo, a key in the service's folder must still be readable by the service.
    let folder = fs::metadata(folder_of(path))?;
    if file.metadata()?.uid() == 0 && folder.uid() != 0 {
        // Containers and some mounts forbid this, and there the file stays root's.
        let _ = fchown(file, Some(folder.uid()), Some(folder.gid()));
    }
    file.set_permissions(Permissions::from_mode(mode))?;
    file.sync_all()?;
    Ok(staged)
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
