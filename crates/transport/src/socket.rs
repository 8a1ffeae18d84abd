//! The UDP socket under QUIC, which counts bytes and hands over one packet to a buffer.
//!
//! Linux may join 64 packets into one read. Left to itself quinn reserves 32 buffers of that
//! size, and a one-byte datagram keeps a whole joined read alive. Splitting reads here needs a
//! single large buffer.

use std::io::{self, IoSliceMut};
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll};

use quinn::udp::{RecvMeta, Transmit};
use quinn::{AsyncUdpSocket, UdpPoller};

use crate::udp::UdpPort;

/// The most that one UDP read returns.
const READ_BYTES: usize = 64 * 1024;

/// Spells an IPv4-mapped address as IPv4.
pub(crate) fn canonical(mut address: SocketAddr) -> SocketAddr {
    address.set_ip(address.ip().to_canonical());
    address
}

#[derive(Debug)]
pub(crate) struct Socket {
    port: Mutex<UdpPort>,
    last_read: Mutex<Read>,
    sent: AtomicU64,
    received: AtomicU64,
    dropped: AtomicU64,
}

#[derive(Debug)]
struct Read {
    bytes: Box<[u8]>,
    meta: RecvMeta,
    handed_over: usize,
}

impl Socket {
    pub(crate) fn bind(address: SocketAddr) -> io::Result<Self> {
        Ok(Self {
            port: Mutex::new(UdpPort::bind(address)?),
            last_read: Mutex::new(Read {
                bytes: vec![0; READ_BYTES].into(),
                meta: RecvMeta::default(),
                handed_over: 0,
            }),
            sent: AtomicU64::new(0),
            received: AtomicU64::new(0),
            dropped: AtomicU64::new(0),
        })
    }

    pub(crate) fn traffic(&self) -> (u64, u64) {
        (self.sent.load(Relaxed), self.received.load(Relaxed))
    }

    pub(crate) fn dropped(&self) -> u64 {
        self.dropped.load(Relaxed)
    }

    fn port(&self) -> MutexGuard<'_, UdpPort> {
        self.port.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// A send never waits, so that no link can hold up another.
#[derive(Debug)]
struct AlwaysWritable;

impl UdpPoller for AlwaysWritable {
    fn poll_writable(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

impl AsyncUdpSocket for Socket {
    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
        Box::pin(AlwaysWritable)
    }

    fn try_send(&self, transmit: &Transmit) -> io::Result<()> {
        match self.port().send(transmit) {
            true => self.sent.fetch_add(transmit.contents.len() as u64, Relaxed),
            false => self.dropped.fetch_add(1, Relaxed),
        };
        Ok(())
    }

    fn poll_recv(
        &self,
        context: &mut Context,
        buffers: &mut [IoSliceMut<'_>],
        metas: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        let lock = self.last_read.lock();
        let read = &mut *lock.unwrap_or_else(PoisonError::into_inner);
        // Every buffer is filled if it can be. Under load quinn reads only once in each turn of
        // the scheduler, and one packet a turn would not keep up with a crowd of handshakes.
        let mut count = 0;
        for (buffer, meta) in buffers.iter_mut().zip(metas) {
            if read.handed_over >= read.meta.len {
                match self
                    .port()
                    .poll_recv(context, &mut read.bytes, &mut read.meta)
                {
                    Poll::Ready(Ok(())) => read.handed_over = 0,
                    _ if count > 0 => break,
                    nothing => return nothing.map_ok(|()| 0),
                }
                self.received.fetch_add(read.meta.len as u64, Relaxed);
            }
            let rest = &read.bytes[read.handed_over..read.meta.len];
            let packet = &rest[..rest.len().min(read.meta.stride.max(1))];
            // An oversized packet is cut, as the kernel would cut it, and then fails to decrypt.
            let len = packet.len().min(buffer.len());
            buffer[..len].copy_from_slice(&packet[..len]);
            *meta = read.meta;
            (meta.len, meta.stride) = (len, len);
            read.handed_over += packet.len();
            count += 1;
        }
        Poll::Ready(Ok(count))
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        Ok(self.port().address())
    }

    fn max_transmit_segments(&self) -> usize {
        self.port().state().max_gso_segments()
    }

    fn may_fragment(&self) -> bool {
        self.port().state().may_fragment()
    }
}
