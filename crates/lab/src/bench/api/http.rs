//! A draw by HTTP/1.1, on a connection that is kept open.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::UnixStream;

const REQUEST: &[u8] = b"GET /v1/peers HTTP/1.1\r\nHost: localhost\r\n\r\n";

pub struct Client(BufReader<UnixStream>);

impl Client {
    pub async fn connect(socket: &Path) -> Result<Self> {
        Ok(Self(BufReader::new(UnixStream::connect(socket).await?)))
    }

    /// Asks for one peer, decodes the reply as an application would, and returns how many came.
    pub async fn draw(&mut self) -> Result<usize> {
        self.0.write_all(REQUEST).await?;
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            let read = self.0.read_line(&mut head).await?;
            ensure!(read > 0, "the daemon closed the connection");
        }
        ensure!(head.starts_with("HTTP/1.1 200"), "the daemon said {head}");
        let mut lines = head.lines();
        let length = lines.find_map(|line| line.strip_prefix("content-length: "));
        let mut body = vec![0; length.context("the reply has no length")?.parse()?];
        self.0.read_exact(&mut body).await?;
        Ok(serde_json::from_slice::<Vec<serde_json::Value>>(&body)?.len())
    }
}
