//! Creating, restoring and removing the API's socket file without harming anything else at its path.

use std::fs::{self, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use socket2::{Domain, SockAddr, Socket, Type};
use tokio::net::{UnixStream, unix::SocketAddr};
use tokio::time::{Instant, sleep_until};

/// Owner and group may connect.
const MODE: u32 = 0o660;

/// Lets a burst of clients wait rather than fail; the kernel may lower it.
const BACKLOG: i32 = 1024;

/// How often the file is looked for. Callers are without the API for that long if it is removed.
const CHECK_PERIOD: Duration = Duration::from_secs(2);

/// A socket that listens, before there is a runtime to serve it.
pub struct BoundSocket {
    listener: UnixListener,
    file: SocketFile,
}

/// Accepts callers, and makes the file again if something such as a cleaner of `/tmp` removes it.
pub struct SocketListener {
    listener: tokio::net::UnixListener,
    file: SocketFile,
    next_check: Instant,
    /// Whether the last attempt to make the file again failed, and was logged.
    is_lost: bool,
}

impl SocketListener {
    pub fn new(socket: BoundSocket) -> io::Result<Self> {
        Ok(Self {
            listener: tokio::net::UnixListener::from_std(socket.listener)?,
            file: socket.file,
            next_check: Instant::now() + CHECK_PERIOD,
            is_lost: false,
        })
    }

    pub async fn accept(&mut self) -> io::Result<(UnixStream, SocketAddr)> {
        loop {
            tokio::select! {
                biased;
                result = self.listener.accept() => return result,
                () = sleep_until(self.next_check) => self.restore(),
            }
        }
    }

    fn restore(&mut self) {
        self.next_check = Instant::now() + CHECK_PERIOD;
        if self.file.is_in_place() {
            self.is_lost = false;
            return;
        }
        let path = self.file.path.clone();
        let socket = path.display();
        match bind(&path).and_then(|bound| Ok(Self::new(bound)?)) {
            Ok(restored) => {
                *self = restored;
                tracing::warn!(%socket, "the API's socket was removed, and has been made again");
            }
            Err(_) if self.is_lost => {}
            Err(error) => {
                self.is_lost = true;
                let error = format!("{error:#}");
                tracing::error!(%socket, error, "the API's socket is gone; trying to make it again");
            }
        }
    }
}

/// Removes the socket file when dropped, unless another has taken its place.
struct SocketFile {
    path: PathBuf,
    identity: Option<(u64, u64)>,
}

impl SocketFile {
    fn is_in_place(&self) -> bool {
        self.identity.is_some() && identity(&self.path) == self.identity
    }
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        if self.is_in_place() {
            let _ = fs::remove_file(&self.path);
        }
    }
}

fn identity(path: &Path) -> Option<(u64, u64)> {
    let metadata = fs::symlink_metadata(path).ok()?;
    Some((metadata.dev(), metadata.ino()))
}

/// Listens at `path`, without blocking.
pub fn bind(path: &Path) -> Result<BoundSocket> {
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
    let listener = std::os::fd::OwnedFd::from(socket).into();
    Ok(BoundSocket { listener, file })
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
