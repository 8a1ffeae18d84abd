//! A draw by DNS, over UDP.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use anyhow::{Context, Result};
use simple_dns::{CLASS, Name, Packet, Question, TYPE};
use tokio::net::UdpSocket;
use tokio::time::timeout;

/// Loopback loses a datagram only if a buffer overflows, which would spoil the figures anyway.
const PATIENCE: Duration = Duration::from_secs(5);

pub struct Client(UdpSocket);

impl Client {
    pub async fn connect(server: SocketAddr) -> Result<Self> {
        let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).await?;
        socket.connect(server).await?;
        Ok(Self(socket))
    }

    /// Asks for one peer's address, and returns how many came.
    pub async fn draw(&self) -> Result<usize> {
        let (mut query, name) = (Packet::new_query(1), Name::new("any.peerlot")?);
        let question = Question::new(name, TYPE::A.into(), CLASS::IN.into(), false);
        query.questions.push(question);
        self.0.send(&query.build_bytes_vec()?).await?;
        let mut reply = [0; 512];
        let received = timeout(PATIENCE, self.0.recv(&mut reply)).await;
        let length = received.context("a DNS query got no reply")??;
        Ok(Packet::parse(&reply[..length])?.answers.len())
    }
}
