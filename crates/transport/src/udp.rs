//! A UDP port on which packets to dead hosts never hold up those to live ones.
//!
//! While the kernel waits for ARP or neighbour discovery, for 3 s if the host is off, it charges
//! each packet to the socket that sent it. The usual send buffer of 208 KiB holds 92 packets, or
//! about ten dials, and a full socket can send to no one. Nothing tells a dead host from a live one
//! before the first packet, so sending less would starve dials to live hosts too.
//!
//! So a full socket is replaced by a new one on the same port. The old one is read until it is
//! empty, and then closed. Its packets stay in the kernel, and leave if their host answers.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, IoSliceMut};
use std::net::SocketAddr;
use std::slice;
use std::task::{Context, Poll, Waker, ready};
use std::time::Instant;

use peerlot_rate::{Rate, TokenBucket};
use quinn::udp::{RecvMeta, Transmit, UdpSocketState};
use socket2::{Domain, Protocol, SockRef, Type};
use tokio::io::Interest;
use tokio::net::UdpSocket;

/// Kernel room for several hundred first packets at once, as when a cluster starts on one seed.
const RECEIVE_BUFFER: usize = 2 * 1024 * 1024;
/// Three times what 256 dials to dead hosts need. It bounds the kernel memory that a flood from
/// forged neighbours' addresses can tie up: 160 send buffers, or 33 MiB.
const REPLACEMENTS: Rate = Rate::per_second(32, 64);
/// More than a receive buffer holds. A flood would otherwise keep a replaced socket open.
const MAX_READS_AFTER_REPLACEMENT: usize = 8192;

#[derive(Debug)]
pub(crate) struct UdpPort {
    current: UdpSocket,
    /// Replaced sockets, oldest first, which may still hold packets for us.
    replaced: VecDeque<std::net::UdpSocket>,
    reads_of_oldest: usize,
    /// It outlives each socket, since it remembers that a driver cannot offload.
    state: UdpSocketState,
    address: SocketAddr,
    /// The task that waits on `current`, and has to move to its replacement.
    reader: Option<Waker>,
    replacements: TokenBucket,
    opened: Instant,
}

impl UdpPort {
    /// Fails if the port is taken, even by a socket that is willing to share it.
    pub(crate) fn bind(address: SocketAddr) -> io::Result<Self> {
        let (socket, state) = unbound_socket(address)?;
        socket.bind(&address.into())?;
        let current = UdpSocket::from_std(socket.into())?;
        Ok(Self {
            address: current.local_addr()?,
            current,
            replaced: VecDeque::new(),
            reads_of_oldest: 0,
            state,
            reader: None,
            replacements: TokenBucket::default(),
            opened: Instant::now(),
        })
    }

    pub(crate) fn address(&self) -> SocketAddr {
        self.address
    }

    pub(crate) fn state(&self) -> &UdpSocketState {
        &self.state
    }

    /// Never waits. Returns false if the kernel had no room, and the packet is lost.
    pub(crate) fn send(&mut self, transmit: &Transmit) -> bool {
        // quinn reports only a full buffer. Other errors count as loss on the path.
        let send = |port: &Self| port.state.send((&port.current).into(), transmit).is_ok();
        send(self) || (self.replace_socket().is_ok() && send(self))
    }

    pub(crate) fn replace_socket(&mut self) -> io::Result<()> {
        if !self
            .replacements
            .spend(REPLACEMENTS, self.opened.elapsed(), 1)
        {
            return Err(ErrorKind::WouldBlock.into());
        }
        let (socket, _) = unbound_socket(self.address)?;
        SockRef::from(&self.current).set_reuse_port(true)?;
        socket.set_reuse_port(true)?;
        socket.bind(&self.address.into())?;
        let full = std::mem::replace(&mut self.current, UdpSocket::from_std(socket.into())?);
        self.replaced.extend(full.into_std());
        if let Some(reader) = self.reader.take() {
            reader.wake();
        }
        Ok(())
    }

    /// Makes one read, which may hold several packets from one sender.
    pub(crate) fn poll_recv(
        &mut self,
        context: &mut Context,
        buffer: &mut [u8],
        meta: &mut RecvMeta,
    ) -> Poll<io::Result<()>> {
        let (buffers, metas) = (&mut [IoSliceMut::new(buffer)], slice::from_mut(meta));
        while let Some(oldest) = self.replaced.front() {
            self.reads_of_oldest += 1;
            if self.reads_of_oldest <= MAX_READS_AFTER_REPLACEMENT
                && self.state.recv(oldest.into(), buffers, metas).is_ok()
            {
                return Poll::Ready(Ok(()));
            }
            self.replaced.pop_front();
            self.reads_of_oldest = 0;
        }
        self.reader = Some(context.waker().clone());
        loop {
            ready!(self.current.poll_recv_ready(context))?;
            let read = || self.state.recv((&self.current).into(), buffers, metas);
            if self.current.try_io(Interest::READABLE, read).is_ok() {
                return Poll::Ready(Ok(()));
            }
        }
    }
}

fn unbound_socket(address: SocketAddr) -> io::Result<(socket2::Socket, UdpSocketState)> {
    let domain = Domain::for_address(address);
    let socket = socket2::Socket::new(domain, Type::DGRAM, Some(Protocol::UDP))?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    // Where the system grants less, a burst only costs some retransmissions.
    let _ = socket.set_recv_buffer_size(RECEIVE_BUFFER);
    let state = UdpSocketState::new((&socket).into())?;
    Ok((socket, state))
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;
    use std::sync::Mutex;
    use std::time::Duration;

    use super::*;

    /// The one byte of the next packet, and its sender.
    async fn receive(port: &Mutex<UdpPort>) -> (u8, SocketAddr) {
        let (mut buffer, mut meta) = ([0; 64], RecvMeta::default());
        let read = poll_fn(|context| {
            port.lock()
                .unwrap()
                .poll_recv(context, &mut buffer, &mut meta)
        });
        let read = tokio::time::timeout(Duration::from_secs(30), read);
        read.await.unwrap().unwrap();
        (buffer[0], meta.addr)
    }

    #[tokio::test]
    async fn replacing_the_socket_keeps_the_port_and_loses_nothing_that_had_arrived() {
        for address in ["127.0.0.1:0", "[::1]:0"] {
            let mut port = UdpPort::bind(address.parse().unwrap()).unwrap();
            let (here, peer) = (port.address(), UdpSocket::bind(address).await.unwrap());
            for number in 0..5 {
                peer.send_to(&[number], here).await.unwrap();
                port.replace_socket().unwrap();
            }
            assert!(port.send(&Transmit {
                destination: peer.local_addr().unwrap(),
                ecn: None,
                contents: &[9],
                segment_size: None,
                src_ip: None,
            }));
            assert_eq!(peer.recv_from(&mut [0; 8]).await.unwrap(), (1, here));
            assert_eq!(
                UdpPort::bind(here).unwrap_err().kind(),
                ErrorKind::AddrInUse
            );

            let (port, mut numbers) = (Mutex::new(port), Vec::new());
            for _ in 0..5 {
                numbers.push(receive(&port).await.0);
            }
            numbers.sort_unstable();
            assert_eq!(numbers, [0, 1, 2, 3, 4]);
        }
    }

    #[tokio::test]
    async fn a_waiting_reader_closes_the_old_socket_and_moves_to_the_new_one() {
        let port = UdpPort::bind("127.0.0.1:0".parse().unwrap()).unwrap();
        let (here, port) = (port.address(), std::sync::Arc::new(Mutex::new(port)));
        let shared = port.clone();
        let reader = tokio::spawn(async move { receive(&shared).await });
        while port.lock().unwrap().reader.is_none() {
            tokio::task::yield_now().await;
        }
        port.lock().unwrap().replace_socket().unwrap();
        tokio::task::yield_now().await;
        assert!(port.lock().unwrap().replaced.is_empty());

        let peer = UdpSocket::bind("127.0.0.1:0").await.unwrap();
        peer.send_to(&[7], here).await.unwrap();
        assert_eq!(reader.await.unwrap(), (7, peer.local_addr().unwrap()));
    }

    #[tokio::test]
    async fn replacements_are_limited() {
        let mut port = UdpPort::bind("127.0.0.1:0".parse().unwrap()).unwrap();
        let made = (0..500)
            .take_while(|_| port.replace_socket().is_ok())
            .count();
        let earned = (port.opened.elapsed().as_secs_f64() * 32.0) as usize;
        assert!((64..=64 + earned).contains(&made), "{made}");
    }
}
