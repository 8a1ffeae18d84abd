//! Draws by DNS, over UDP and TCP. It knows only the zone `peerlot.`, and never asks another server.
//!
//! It runs on the API's thread, so no number of queries can delay gossip, and it gives that thread
//! up often enough for the API's other callers.

mod message;
#[cfg(test)]
mod tests;
mod zone;

use std::io;
use std::net::{self, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use simple_dns::RCODE;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::task::yield_now;
use tokio::time::timeout;

use super::accept::accepted;
use super::quota::{ConnectionSlot, Quota};
use super::stats::{Refusal, Stats};
use crate::handle::Handle;
use message::{MAX_QUERY_BYTES, Transport};
use zone::Zone;

/// Datagrams answered before the API's other callers get to run.
const QUERIES_PER_TURN: usize = 16;
/// How long a connection has to send a query and take its reply. RFC 7766 advises some seconds.
const TCP_IDLE_TIME: Duration = Duration::from_secs(10);

/// Bound, but not yet served.
pub struct Sockets {
    udp: net::UdpSocket,
    tcp: net::TcpListener,
}

impl Sockets {
    pub fn bind(address: SocketAddr) -> io::Result<Self> {
        // With port 0, TCP chooses: a port that is free for UDP is often still in TIME_WAIT.
        let tcp = net::TcpListener::bind(address)?;
        let address = tcp.local_addr()?;
        let udp = net::UdpSocket::bind(address)?;
        tcp.set_nonblocking(true)?;
        udp.set_nonblocking(true)?;
        tracing::info!(%address, setting = "dns.listen", "listening on UDP and TCP");
        Ok(Self { udp, tcp })
    }

    /// Serves them for as long as the current runtime runs. Connections count against `quota`.
    pub fn spawn(self, handle: Handle, stats: Arc<Stats>, quota: Arc<Quota>) -> io::Result<()> {
        let zone = Zone::new(handle);
        let server = Arc::new(Server { zone, stats });
        tokio::spawn(server.clone().serve_udp(UdpSocket::from_std(self.udp)?));
        tokio::spawn(server.accept(TcpListener::from_std(self.tcp)?, quota));
        Ok(())
    }
}

struct Server {
    zone: Zone,
    stats: Arc<Stats>,
}

impl Server {
    fn reply(&self, query: &[u8], transport: Transport) -> Option<Vec<u8>> {
        let started = Instant::now();
        let resolve = |question: &_| self.zone.resolve(question, &mut rand::rng());
        let (reply, code) = message::reply(query, transport, resolve).unzip();
        match code {
            Some(RCODE::NoError | RCODE::NameError | RCODE::ServerFailure) => {
                self.stats.observe("dns", started.elapsed());
            }
            Some(RCODE::Refused) => self.stats.count(Refusal::NotAllowed),
            _ => self.stats.count(Refusal::InvalidRequest),
        }
        reply
    }

    async fn serve_udp(self: Arc<Self>, socket: UdpSocket) {
        let mut buffer = vec![0; MAX_QUERY_BYTES.into()];
        loop {
            for _ in 0..QUERIES_PER_TURN {
                if let Ok((length, client)) = socket.recv_from(&mut buffer).await
                    && let Some(reply) = self.reply(&buffer[..length], Transport::Udp)
                {
                    // A client that gets no reply asks again.
                    let _ = socket.send_to(&reply, client).await;
                }
            }
            yield_now().await;
        }
    }

    async fn accept(self: Arc<Self>, listener: TcpListener, quota: Arc<Quota>) {
        loop {
            let Some(stream) = accepted(listener.accept().await).await else {
                continue;
            };
            match quota.admit_connection() {
                Some(slot) => drop(tokio::spawn(self.clone().serve_tcp(stream, slot))),
                None => self.stats.count(Refusal::TooManyConnections),
            }
        }
    }

    async fn serve_tcp(self: Arc<Self>, mut stream: TcpStream, slot: ConnectionSlot) {
        // Without this, replies to pipelined queries wait on Nagle's algorithm; they still arrive.
        let _ = stream.set_nodelay(true);
        let exchanges = async {
            while let Ok(Ok(())) = timeout(TCP_IDLE_TIME, self.exchange(&mut stream, &slot)).await {
                yield_now().await;
            }
        };
        tokio::select! {
            () = slot.evicted() => {}
            () = exchanges => {}
        }
    }

    /// Answers the next query. An error ends the connection.
    async fn exchange(&self, stream: &mut TcpStream, slot: &ConnectionSlot) -> io::Result<()> {
        let length = stream.read_u16().await?;
        if length > MAX_QUERY_BYTES {
            self.stats.count(Refusal::RequestTooLarge);
            return Err(io::ErrorKind::InvalidData.into());
        }
        let mut query = vec![0; length.into()];
        stream.read_exact(&mut query).await?;
        let reply = {
            let _call = slot.open_call();
            self.reply(&query, Transport::Tcp)
        };
        let reply = reply.ok_or(io::ErrorKind::InvalidData)?;
        let length = (reply.len() as u16).to_be_bytes();
        stream.write_all(&[&length[..], &reply].concat()).await
    }
}
