//! A service's check: a TCP connection or an HTTP GET, to this host only.
//!
//! Any member of the socket's group can have the daemon run one, perhaps from a container that
//! cannot reach the host's ports itself. So the caller chooses nothing of a request but its path,
//! learns nothing of the answer but its status code, and no name is looked up or redirect followed.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::str::FromStr;
use std::time::Duration;

use hyper::Uri;
use tokio::io::{self, AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use crate::quoting::quote;

/// Long enough for a busy application, and a hung one is still withdrawn within seconds.
const TIMEOUT: Duration = Duration::from_secs(2);
const MAX_URL_BYTES: usize = 512;
/// What is read in search of the status code, which only interim answers can come before.
const MAX_HEAD_BYTES: usize = 4096;
/// The rest of an answer is read this far, since servers log a reset connection as an error.
const DRAIN_BYTES: u64 = 64 * 1024;
const DRAIN_TIME: Duration = Duration::from_millis(100);

#[derive(Clone, Debug, PartialEq)]
pub struct Check {
    /// `None` is localhost, in either family.
    host: Option<IpAddr>,
    port: u16,
    /// What an HTTP check sends.
    request: Option<String>,
}

impl FromStr for Check {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Self::parse(text).map_err(|problem| format!("the check {} {problem}", quote(text)))
    }
}

impl Check {
    fn parse(text: &str) -> Result<Self, String> {
        const FORM: &str = "is not like tcp://localhost:8080 or http://localhost:8080/health";
        if text.len() > MAX_URL_BYTES {
            return Err(format!("is longer than {MAX_URL_BYTES} bytes"));
        }
        let url: Uri = text.parse().map_err(|_| FORM)?;
        let (scheme, authority) = url.scheme_str().zip(url.authority()).ok_or(FORM)?;
        let is_http = match scheme.to_ascii_lowercase().as_str() {
            "http" => true,
            "tcp" if url.path() == "/" && url.query().is_none() => false,
            "https" => return Err("needs TLS, which checks do not speak; use tcp://".into()),
            _ => return Err(FORM.into()),
        };
        if authority.as_str().contains('@') {
            return Err("has a user name, which checks do not send".into());
        }
        let name = authority.host();
        let host = match name.trim_matches(['[', ']']).parse::<IpAddr>() {
            Ok(ip) => Some(ip.to_canonical()),
            Err(_) if name.eq_ignore_ascii_case("localhost") => None,
            Err(_) => return Err("must name localhost or an IP address of this host".into()),
        };
        let port = match authority.port_u16() {
            Some(port @ 1..) => port,
            None if is_http && authority.as_str() == name => 80,
            _ => return Err("needs a port from 1 to 65535".into()),
        };
        let query = url.query().map(|it| format!("?{it}")).unwrap_or_default();
        let request = is_http.then(|| {
            format!(
                "GET {}{query} HTTP/1.1\r\nHost: {authority}\r\nUser-Agent: peerlot\r\n\
                 Connection: close\r\n\r\n",
                url.path()
            )
        });
        Ok(Self {
            host,
            port,
            request,
        })
    }

    /// Fails unless its address is this host's now. It can block, as it may list the interfaces.
    pub fn ensure_local_blocking(&self) -> Result<(), String> {
        self.routable_host().map_or(Ok(()), ensure_own)
    }

    /// The same without blocking.
    pub async fn ensure_local(&self) -> Result<(), String> {
        let Some(ip) = self.routable_host() else {
            return Ok(());
        };
        let listed = spawn_blocking(move || ensure_own(ip)).await;
        listed.map_err(|error| error.to_string())?
    }

    fn routable_host(&self) -> Option<IpAddr> {
        self.host.filter(|ip| !ip.is_loopback())
    }

    /// Runs it once, and says why it failed.
    pub async fn run(&self) -> Result<(), String> {
        let late = |_| format!("no answer within {} s", TIMEOUT.as_secs());
        let (stream, verdict) = timeout(TIMEOUT, self.ask()).await.map_err(late)??;
        if self.request.is_some() {
            let (mut rest, mut sink) = (stream.take(DRAIN_BYTES), io::sink());
            let _ = timeout(DRAIN_TIME, io::copy(&mut rest, &mut sink)).await;
        }
        verdict
    }

    async fn ask(&self) -> Result<(TcpStream, Result<(), String>), String> {
        // The address may have moved to another host since it was registered.
        self.ensure_local().await?;
        let connected = self.connect().await;
        let mut stream = connected.map_err(|error| format!("cannot connect: {}", error.kind()))?;
        let Some(request) = &self.request else {
            return Ok((stream, Ok(())));
        };
        let sent = stream.write_all(request.as_bytes()).await;
        sent.map_err(|error| format!("cannot send the request: {}", error.kind()))?;
        let verdict = match read_status(&mut stream).await? {
            200..300 => Ok(()),
            code => Err(format!("the answer has HTTP status {code}")),
        };
        Ok((stream, verdict))
    }

    async fn connect(&self) -> io::Result<TcpStream> {
        let connect = |ip: IpAddr| TcpStream::connect((ip, self.port));
        match connect(self.host.unwrap_or(Ipv4Addr::LOCALHOST.into())).await {
            Err(error) if self.host.is_none() => {
                connect(Ipv6Addr::LOCALHOST.into()).await.or(Err(error))
            }
            outcome => outcome,
        }
    }
}

fn ensure_own(ip: IpAddr) -> Result<(), String> {
    let interfaces = if_addrs::get_if_addrs()
        .map_err(|error| format!("cannot list the network interfaces: {error}"))?;
    match interfaces.iter().any(|interface| interface.ip() == ip) {
        true => Ok(()),
        false => Err(format!(
            "{ip} is not an address of this host, and a check may go nowhere else"
        )),
    }
}

async fn read_status(stream: &mut TcpStream) -> Result<u16, String> {
    let (mut head, mut length) = (vec![0; MAX_HEAD_BYTES], 0);
    loop {
        if let Some(code) = final_status(&head[..length]).ok_or("the answer is not HTTP")? {
            return Ok(code);
        }
        // A full buffer reads as the end.
        match stream.read(&mut head[length..]).await {
            Ok(0) | Err(_) => return Err("the answer has no HTTP status".into()),
            Ok(read) => length += read,
        }
    }
}

/// The code of the first answer that is not interim, once it is there. `None` if this is not HTTP.
fn final_status(mut head: &[u8]) -> Option<Option<u16>> {
    loop {
        let mut headers = [httparse::EMPTY_HEADER; 16];
        let mut response = httparse::Response::new(&mut headers);
        match (response.parse(head), response.code) {
            // Its headers do not matter, so they need not be whole or few.
            (_, Some(code @ 200..)) => return Some(Some(code)),
            (Ok(httparse::Status::Complete(length)), _) => head = &head[length..],
            (Ok(httparse::Status::Partial), _) => return Some(None),
            (Err(_), _) => return None,
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::net::TcpListener;

    use super::*;

    #[test]
    fn only_plain_urls_without_host_names_are_checks() {
        let parsed = |text: &str| text.parse::<Check>().map(|it| (it.host, it.port));
        assert_eq!(parsed("HTTP://LocalHost"), Ok((None, 80)));
        let loopback = Some(Ipv6Addr::LOCALHOST.into());
        assert_eq!(parsed("tcp://[::1]:5"), Ok((loopback, 5)));
        for (text, problem) in [
            ("localhost:80", "is not like"),
            ("/health", "is not like"),
            ("file://localhost/x", "is not like"),
            ("tcp://localhost:1/x", "is not like"),
            ("http://localhost/a\r\nB: c", "is not like"),
            ("https://localhost", "TLS"),
            ("http://localhost@127.0.0.1", "user name"),
            ("http://localhost.invalid", "must name localhost"),
            ("tcp://localhost", "needs a port"),
            ("http://localhost:0", "needs a port"),
            ("http://localhost:65536", ""),
            (&"x".repeat(513), "longer than"),
        ] {
            let error = parsed(text).unwrap_err();
            assert!(error.contains(problem), "{error}");
        }
    }

    #[test]
    fn an_address_that_the_host_does_not_have_is_refused() {
        let local = |text: &str| text.parse::<Check>().unwrap().ensure_local_blocking();
        assert_eq!(local("tcp://127.9.9.9:1"), Ok(()));
        for text in [
            "tcp://203.0.113.9:1",
            "tcp://0.0.0.0:1",
            "tcp://[ff02::1]:1",
        ] {
            assert!(local(text).unwrap_err().contains("not an address of this"));
        }
    }

    async fn verdict_on(answer: Vec<u8>) -> Result<(), String> {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}/up?a=1", listener.local_addr().unwrap());
        let serve = async {
            let (mut stream, mut request) = (listener.accept().await.unwrap().0, Vec::new());
            while !request.ends_with(b"\r\n\r\n") {
                request.push(stream.read_u8().await.unwrap());
            }
            assert!(request.starts_with(b"GET /up?a=1 HTTP/1.1\r\nHost: 127.0.0.1:"));
            let _ = stream.write_all(&answer).await;
        };
        let check = url.parse::<Check>().unwrap();
        tokio::join!(async { check.ask().await?.1 }, serve).0
    }

    #[tokio::test]
    async fn only_a_final_status_of_2xx_passes() {
        let many_headers = format!("HTTP/1.1 200 OK\r\n{}\r\n", "A: b\r\n".repeat(2000));
        for answer in [
            "HTTP/1.0 204 No Content\r\n\r\n",
            "HTTP/1.1 103 Early Hints\r\n\r\nHTTP/1.1 200 OK\r\n\r\n",
            &many_headers,
        ] {
            assert_eq!(verdict_on(answer.into()).await, Ok(()));
        }
        for (answer, problem) in [
            ("HTTP/1.1 302 Found\r\nLocation: /\r\n\r\n", "status 302"),
            ("HTTP/1.1 503 secret\r\n\r\n", "status 503"),
            ("SSH-2.0-secret\r\n", "not HTTP"),
            ("", "no HTTP status"),
            (&"HTTP/1.1 100 Go\r\n\r\n".repeat(500), "no HTTP status"),
        ] {
            let error = verdict_on(answer.into()).await.unwrap_err();
            assert!(error.contains(problem), "{error}");
            assert!(!error.contains("secret"), "{error}");
        }
    }

    #[tokio::test]
    async fn a_server_that_never_answers_fails_the_check() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let error = url.parse::<Check>().unwrap().run().await.unwrap_err();
        assert_eq!(error, "no answer within 2 s");
    }
}
