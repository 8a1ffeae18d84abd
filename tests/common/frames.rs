//! An HTTP/2 client that sends exactly the frames it is told to, when it is told to.

use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use super::PATIENCE;

const DATA: u8 = 0x0;
const HEADERS: u8 = 0x1;
const RESET: u8 = 0x3;
const SETTINGS: u8 = 0x4;
const PING: u8 = 0x6;
const GO_AWAY: u8 = 0x7;
const WINDOW_UPDATE: u8 = 0x8;

const END_STREAM: u8 = 0x1;
const END_HEADERS: u8 = 0x4;

/// A gRPC message with no fields set.
pub const EMPTY_MESSAGE: [u8; 5] = [0; 5];

pub struct FrameClient {
    socket: UnixStream,
    unsent: Vec<u8>,
    next_call: u32,
    /// The newest entry of the daemon's table of headers.
    last_path: String,
}

impl FrameClient {
    /// The daemon may send `window` bytes of each reply, and no more.
    pub fn connect(socket: &Path, window: u32) -> Self {
        let socket = UnixStream::connect(socket).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        let mut client = Self {
            socket,
            unsent: b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n".to_vec(),
            next_call: 1,
            last_path: String::new(),
        };
        let initial_window = [&[0, 4], &window.to_be_bytes()[..]].concat();
        client.queue(SETTINGS, 0, 0, &initial_window);
        client.queue(WINDOW_UPDATE, 0, 0, &(1_u32 << 30).to_be_bytes());
        client.ping();
        client
    }

    fn queue(&mut self, kind: u8, flags: u8, call: u32, payload: &[u8]) {
        let length = (payload.len() as u32).to_be_bytes();
        let parts = [&length[1..], &[kind, flags], &call.to_be_bytes(), payload];
        self.unsent.extend(parts.concat());
    }

    /// Queues the headers of a call, and returns its stream id.
    pub fn begin(&mut self, path: &str) -> u32 {
        // RFC 7541: POST, http, and the path, which is cited by index when it repeats.
        let mut block = vec![0x83, 0x86];
        if path == self.last_path {
            block.push(0x80 | 62);
        } else {
            block.extend([&[0x44, path.len() as u8], path.as_bytes()].concat());
            self.last_path = path.to_owned();
        }
        let call = self.next_call;
        self.next_call += 2;
        self.queue(HEADERS, END_HEADERS, call, &block);
        call
    }

    pub fn data(&mut self, call: u32, bytes: &[u8]) {
        self.queue(DATA, 0, call, bytes);
    }

    pub fn finish(&mut self, call: u32) {
        self.queue(DATA, END_STREAM, call, &[]);
    }

    /// Queues a whole call with an empty request.
    pub fn call(&mut self, path: &str) -> u32 {
        let call = self.begin(path);
        self.data(call, &EMPTY_MESSAGE);
        self.finish(call);
        call
    }

    pub fn cancel(&mut self, call: u32) {
        self.queue(RESET, 0, call, &8_u32.to_be_bytes());
    }

    /// Sends what is queued, unless the daemon takes nothing for `limit`.
    pub fn flush_within(&mut self, limit: Duration) -> io::Result<()> {
        self.socket.set_write_timeout(Some(limit))?;
        self.socket.write_all(&std::mem::take(&mut self.unsent))
    }

    pub fn flush(&mut self) {
        self.flush_within(PATIENCE).unwrap();
    }

    /// Returns once the daemon has read everything before.
    pub fn ping(&mut self) {
        self.queue(PING, 0, 0, &[0; 8]);
        self.wait_for(PING, 0);
    }

    pub fn wait_for_headers(&mut self, call: u32) {
        self.wait_for(HEADERS, call);
    }

    pub fn wait_for_data(&mut self, call: u32) {
        self.wait_for(DATA, call);
    }

    /// Skips other frames, and panics if the daemon ends the connection.
    fn wait_for(&mut self, wanted: u8, call: u32) {
        self.flush();
        loop {
            let mut header = [0; 9];
            self.socket.read_exact(&mut header).unwrap();
            let [high, middle, low, kind, _, id @ ..] = header;
            let mut payload = vec![0; u32::from_be_bytes([0, high, middle, low]) as usize];
            self.socket.read_exact(&mut payload).unwrap();
            let reason = || payload.escape_ascii();
            assert!(kind != GO_AWAY, "the daemon hung up: {}", reason());
            if (kind, u32::from_be_bytes(id)) == (wanted, call) {
                return;
            }
        }
    }
}
