//! What one local caller may ask of the daemon. Each bound is well above real use.

use std::time::Duration;

use hyper::HeaderMap;

/// Peers in one draw: 64 times the default memory. More is a caller's bug, such as a negative count.
pub const MAX_COUNT: u32 = 65_536;
/// Tags in a filter or in one change of tags; more than a record can hold.
pub const MAX_TAGS: usize = 64;
/// Ids excluded from one draw: twice the default memory.
pub const MAX_EXCLUDED: usize = 2048;
/// Weights that a caller gives in one draw: twice the default memory.
pub const MAX_WEIGHTS: usize = 2048;
/// Peers that compete at a time in a draw. Its cost grows with r, and little else changes past 12.
pub const MAX_R: u32 = 64;
/// One request: room for the longest list of excluded ids and as much again.
pub const MAX_REQUEST_BYTES: usize = 256 * 1024;
/// The metadata of one request.
pub const MAX_METADATA_BYTES: usize = 16 * 1024;
/// The head of an HTTP/1 request: the longest URL that hyper takes, and the metadata.
pub const MAX_HTTP_HEAD_BYTES: usize = 64 * 1024 + MAX_METADATA_BYTES;
/// Headers that HTTP/2 still decodes, so that too much metadata fails its call alone. Beyond this
/// the connection cannot be kept, since all its calls share one table of headers.
pub const MAX_DECODED_HEADER_BYTES: u32 = 256 * 1024;
/// What a connection reads before its calls, and other connections, get to run.
pub const READ_BYTES_PER_TURN: usize = 8 * 1024;
/// Request bytes on their way, for each connection. `h2` allows half as much for the bookkeeping of
/// small frames, which covers one turn's reading even if each frame has a single byte.
pub const RECEIVE_WINDOW_BYTES: u32 = 1024 * 1024;
/// Replies queued for a reader that has stalled, for each call.
pub const SEND_BUFFER_BYTES: usize = 16 * 1024;

/// Connections for each kind of [`Caller`]. All three together stay under the usual limit of 1,024
/// descriptors, so callers cannot keep the daemon from opening its state file.
pub const MAX_CONNECTIONS: usize = 256;
/// Open streams (watches, samples, health watches, reflection) for each kind of caller.
pub const MAX_STREAMS: usize = 256;
/// Open registrations for each kind of caller, apart from the streams so that watches cannot keep a
/// service out. It is more than the registry takes, which can then say what is wrong.
pub const MAX_LEASES: usize = 320;
/// Other calls in progress, for each kind of caller.
pub const MAX_CALLS: usize = 512;
/// Calls on one connection, beyond which HTTP/2 has the client queue them. Above [`MAX_STREAMS`],
/// so that one stream too many is refused rather than left waiting.
pub const MAX_CALLS_PER_CONNECTION: u32 = 512;
/// How long a connection must have been without a call before a newcomer may take its place. A
/// caller that has just connected thus gets to make its call.
pub const IDLE_TIME: Duration = Duration::from_secs(2);
/// How long a quick call may wait for its caller while room is short. It needs a millisecond.
pub const STALL_TIME: Duration = Duration::from_secs(5);

/// The size as RFC 9113 counts it, with 32 bytes for each entry.
pub fn metadata_bytes(headers: &HeaderMap) -> usize {
    let entries = headers.iter();
    let sizes = entries.map(|(name, value)| name.as_str().len() + value.len() + 32);
    sizes.sum()
}

/// How long a call may stay open.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum CallKind {
    /// The daemon answers at once.
    Quick,
    /// The daemon waits for DNS and for another host.
    Join,
    /// As long as the caller likes.
    Stream,
    /// As long as the caller offers its service.
    Lease,
}

impl CallKind {
    pub fn of(path: &str) -> Self {
        match path.rsplit('/').next() {
            Some("WatchPeers" | "WatchMatchingPeers" | "StreamSamples") => Self::Stream,
            Some("Watch" | "ServerReflectionInfo") => Self::Stream,
            Some("Register") => Self::Lease,
            Some("Join") => Self::Join,
            _ => Self::Quick,
        }
    }
}

/// The user id of a caller on the Unix socket.
#[derive(Clone, Copy)]
pub struct User(pub u32);

/// Who is calling, as the kernel reports it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Caller {
    /// Root or the daemon's own user, on the Unix socket.
    Admin,
    /// Another user who may open the Unix socket.
    Member,
    /// Anyone on this host, over TCP: to the API's port or to that of DNS.
    Anonymous,
}

impl Caller {
    /// Classifies a caller on the Unix socket, whose user may be unknown.
    pub fn on_socket(user: Option<u32>, daemon_user: u32) -> Self {
        match user {
            Some(user) if user == 0 || user == daemon_user => Self::Admin,
            _ => Self::Member,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_root_and_the_daemons_user_are_admins() {
        assert_eq!(Caller::on_socket(Some(0), 500), Caller::Admin);
        assert_eq!(Caller::on_socket(Some(500), 500), Caller::Admin);
        assert_eq!(Caller::on_socket(Some(501), 500), Caller::Member);
        assert_eq!(Caller::on_socket(Some(501), 0), Caller::Member);
        assert_eq!(Caller::on_socket(None, 500), Caller::Member);
    }
}
