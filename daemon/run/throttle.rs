//! Keeps a peer that fails for ever from flooding the log: one line, then counts.

use std::collections::HashMap;
use std::fmt::Display;
use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;
use std::time::Duration;

/// How long the same complaint about the same host stays out of the log.
const QUIET_PERIOD: Duration = Duration::from_secs(3600);
/// Different complaints logged in one such period. The counters still see the rest.
const MAX_COMPLAINTS: usize = 256;

#[derive(Default)]
pub struct Throttle {
    hasher: RandomState,
    /// When each was last logged, and how often it has recurred since.
    complaints: HashMap<u64, (Duration, u64)>,
}

impl Throttle {
    /// If the complaint should be logged, the number of times it was held back since it last was.
    pub fn allows(&mut self, now: Duration, host: IpAddr, complaint: &dyn Display) -> Option<u64> {
        // Times and ids vary from one attempt to the next; the first words name the kind.
        let kind: String = complaint
            .to_string()
            .chars()
            .take_while(|character| !character.is_ascii_digit())
            .take(48)
            .collect();
        let key = self.hasher.hash_one((host, kind));
        if let Some((logged, repeats)) = self.complaints.get_mut(&key) {
            if now < *logged + QUIET_PERIOD {
                *repeats += 1;
                return None;
            }
            *logged = now;
            return Some(std::mem::take(repeats));
        }
        if self.complaints.len() >= MAX_COMPLAINTS {
            self.complaints
                .retain(|_, (logged, _)| now < *logged + QUIET_PERIOD);
        }
        (self.complaints.len() < MAX_COMPLAINTS).then(|| {
            self.complaints.insert(key, (now, 0));
            0
        })
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;

    #[test]
    fn a_complaint_is_logged_once_and_then_counted() {
        let mut throttle = Throttle::default();
        let host = Ipv4Addr::LOCALHOST.into();
        let logged: Vec<_> = (0..=3600)
            .filter_map(|second| {
                throttle.allows(
                    Duration::from_secs(second),
                    host,
                    &format!("expired at {second}"),
                )
            })
            .collect();
        assert_eq!(logged, [0, 3599]);
        assert_eq!(
            throttle.allows(Duration::from_secs(3600), host, &"another cluster"),
            Some(0)
        );
    }

    #[test]
    fn endless_hosts_get_a_bounded_number_of_lines() {
        let mut throttle = Throttle::default();
        let hosts = (0..10_000).map(|host| Ipv4Addr::from_bits(0x7f00_0000 + host).into());
        let lines = hosts
            .filter_map(|host| throttle.allows(Duration::ZERO, host, &"refused"))
            .count();
        assert_eq!(lines, MAX_COMPLAINTS);
    }
}
