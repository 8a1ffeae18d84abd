//! The guard against DNS rebinding.
//!
//! A web page can have its own name resolve to 127.0.0.1, and the browser then lets it read this
//! port as its own origin. The browser still sends that name as the host. So only hosts that nobody
//! can rebind are served: `localhost` and IP addresses.

use std::net::{Ipv4Addr, Ipv6Addr};

use hyper::header::HOST;
use hyper::http::request::Parts;
use hyper::{StatusCode, Version};

use super::reply::Failure;
use crate::quoting::quote;

/// Checks every host that a request names, in its target or in a header.
pub fn check(head: &Parts) -> Result<(), Failure> {
    let in_target = head.uri.authority().map(|it| it.as_str().as_bytes());
    let in_headers = head.headers.get_all(HOST);
    match in_headers.iter().count() {
        1 => {}
        0 if head.version == Version::HTTP_2 && in_target.is_some() => {}
        count => {
            return Err(Failure::bad_request(format!(
                "the request has {count} Host headers; send one, such as \"Host: localhost\""
            )));
        }
    }
    for host in in_headers.iter().map(|it| it.as_bytes()).chain(in_target) {
        let host = String::from_utf8_lossy(host);
        if !is_fixed(&host) {
            let message = format!(
                "the host is {}, but must be localhost or an IP address, so that no web page can \
                 read this port",
                quote(&host)
            );
            return Err(Failure::new(StatusCode::FORBIDDEN, message));
        }
    }
    Ok(())
}

fn is_fixed(authority: &str) -> bool {
    let host = match authority.rsplit_once(':') {
        Some((host, port)) if port.bytes().all(|byte| byte.is_ascii_digit()) => host,
        _ => authority,
    };
    match host.strip_prefix('[').and_then(|it| it.strip_suffix(']')) {
        Some(address) => address.parse::<Ipv6Addr>().is_ok(),
        None => host.eq_ignore_ascii_case("localhost") || host.parse::<Ipv4Addr>().is_ok(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_localhost_and_addresses_are_fixed() {
        for host in "localhost LocalHost:80 127.0.0.1 127.1.2.3:7471 [::1] [::1]:7471".split(' ') {
            assert!(is_fixed(host), "{host}");
        }
        let names = "example.org localhost.example.org 127.0.0.1.example.org:80 a.localhost \
                     localhost. localhost:80@example.org example.org@localhost localhost:1:2 \
                     [::1].example.org [localhost] ::1 :80";
        for host in names.split(' ').chain([""]) {
            assert!(!is_fixed(host), "{host}");
        }
    }

    #[test]
    fn the_target_and_the_one_header_must_both_pass() {
        let refusal = |version, target: &str, hosts: &[&str]| {
            let mut request = hyper::Request::get(target).version(version);
            for &host in hosts {
                request = request.header(HOST, host);
            }
            let (head, ()) = request.body(()).unwrap().into_parts();
            check(&head).err().map(|failure| failure.code.as_u16())
        };
        let (one, two) = (Version::HTTP_11, Version::HTTP_2);
        let (good, bad) = ("http://localhost/", "http://example.org/");
        assert_eq!(refusal(one, "/", &["localhost"]), None);
        assert_eq!(refusal(one, good, &["localhost"]), None);
        assert_eq!(refusal(two, good, &[]), None);
        assert_eq!(refusal(one, bad, &["localhost"]), Some(403));
        assert_eq!(refusal(one, good, &["example.org"]), Some(403));
        assert_eq!(refusal(two, bad, &[]), Some(403));
        assert_eq!(refusal(one, good, &[]), Some(400));
        assert_eq!(refusal(two, "/", &[]), Some(400));
        assert_eq!(refusal(one, "/", &["localhost", "localhost"]), Some(400));
    }
}
