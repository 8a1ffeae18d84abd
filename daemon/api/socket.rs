//! Creating and removing the API's socket file without harming anything else at its path.

use std::fs::{self, Permissions};
use std::io::ErrorKind;
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use socket2::{Domain, SockAddr, Socket, Type};

/// The longest path that fits `sockaddr_un` on Linux, in bytes.
pub const MAX_SOCKET_PATH: usize = 107;

/// Owner and group may connect.
const MODE: u32 = 0o660;

/// Lets a burst of clients wait rather than fail; the kernel may lower it.
const BACKLOG: i32 = 1024;

/// Removes the socket file when dropped, unless another has taken its place.
pub struct SocketFile {
    path: PathBuf,
    identity: Option<(u64, u64)>,
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        if identity(&self.path) == self.identity {
            let _ = fs::remove_file(&self.path);
        }
    }
}

fn identity(path: &Path) -> Option<(u64, u64)> {
    let metadata = fs::symlink_metadata(path).ok()?;
    Some((metadata.dev(), metadata.ino()))
}

/// Listens at `path`, without blocking.
pub fn bind(path: &Path) -> Result<(UnixListener, SocketFile)> {
    let address = SockAddr::unix(path)?;
    clear_stale(path, &address)?;
    if let Some(folder) = path.parent() {
        fs::create_dir_all(folder).context("cannot create its folder")?;
    }

    let socket = new_socket()?;
    socket.bind(&address)?;
    let file = SocketFile {
        path: path.to_owned(),
        identity: identity(path),
    };
    // No one can connect before `listen`, so the umask never decides who gets in.
    fs::set_permissions(path, Permissions::from_mode(MODE))?;
    socket.listen(BACKLOG)?;
    Ok((std::os::fd::OwnedFd::from(socket).into(), file))
}

fn new_socket() -> Result<Socket> {
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.set_nonblocking(true)?;
    Ok(socket)
}

/// Removes what a killed daemon left behind, and nothing else.
fn clear_stale(path: &Path, address: &SockAddr) -> Result<()> {
    let metadata = match fs::symlink_metadata(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
        other => other?,
    };
    ensure!(
        metadata.file_type().is_socket(),
        "something that is not a socket is already there; move it, or choose another path"
    );
    match new_socket()?.connect(address) {
        Err(error) if error.kind() == ErrorKind::ConnectionRefused => {
            fs::remove_file(path).context("cannot remove the stale socket")
        }
        Err(error) if error.kind() != ErrorKind::WouldBlock => {
            Err(error).context("cannot tell whether the socket there is in use")
        }
        _ => bail!("another daemon is already listening there; stop it, or choose another path"),
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::net::UnixStream;

    use super::*;

    fn refusal(path: &Path) -> String {
        bind(path).err().expect("binding should fail").to_string()
    }

    #[test]
    fn a_stale_socket_is_replaced_by_one_for_owner_and_group() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("api.sock");
        drop(UnixListener::bind(&path).unwrap());

        let bound = bind(&path).unwrap();
        assert_eq!(fs::metadata(&path).unwrap().mode() & 0o777, 0o660);
        UnixStream::connect(&path).unwrap();
        drop(bound);
        assert!(!path.exists());
    }

    #[test]
    fn a_live_socket_is_refused_and_keeps_working() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("api.sock");
        let _first = bind(&path).unwrap();
        assert!(refusal(&path).contains("already listening"));
        UnixStream::connect(&path).unwrap();
    }

    #[test]
    fn another_kind_of_file_is_refused_and_kept() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("api.sock");
        fs::write(&path, "precious").unwrap();
        assert!(refusal(&path).contains("not a socket"));
        assert_eq!(fs::read_to_string(&path).unwrap(), "precious");
    }

    #[test]
    fn a_successors_socket_is_not_removed() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("api.sock");
        let first = bind(&path).unwrap();
        fs::remove_file(&path).unwrap();
        let _second = bind(&path).unwrap();
        drop(first);
        UnixStream::connect(&path).unwrap();
    }
}
