//! A node's side of the exchange with an issuer.

use std::net::SocketAddr;
use std::time::Duration;

use peerlot_identity::{Authority, NodeKey};
use peerlot_transport::{CloseReason, Endpoint, LinkError, Visit};
use prost::Message;
use rand::seq::SliceRandom;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::wire::{Answer, Grant, Greeting, Refusal, Request};
use crate::settings::Seed;

/// The head start that each address has over the next, as in Happy Eyeballs (RFC 8305).
const STAGGER: Duration = Duration::from_millis(250);
/// For a handshake and the greeting. It covers five repeats of a first packet.
const GREETING_TIMEOUT: Duration = Duration::from_secs(5);
/// Addresses tried of one name, which may stand for a whole cluster.
const ADDRESSES_PER_NAME: usize = 4;

/// Why there is no grant, from the least telling to the most.
#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("there is no issuer to ask")]
    Nobody,
    #[error("cannot reach the issuer: cannot look {0} up: {1}")]
    LookUp(Seed, std::io::Error),
    #[error("the node at {0} is no issuer: it has no `ca_dir`, or is of an older release")]
    NotAnIssuer(SocketAddr),
    #[error("cannot reach the issuer at {0}: it may be down, or a firewall may be dropping UDP")]
    Silent(SocketAddr),
    #[error("cannot reach the issuer at {0}: {1}")]
    Unreachable(SocketAddr, LinkError),
    #[error(
        "the issuer at {0} is of another cluster: it does not hold the authority's key, so it was told nothing"
    )]
    Impostor(SocketAddr),
    #[error("the issuer at {0} did not answer the request")]
    AnswerLost(SocketAddr),
    #[error("{0}")]
    Refused(Refusal),
}

impl Failure {
    fn rank(&self) -> u8 {
        match self {
            Self::Nobody => 0,
            Self::NotAnIssuer(_) => 1,
            Self::LookUp(..) => 2,
            Self::Silent(_) | Self::Unreachable(..) => 3,
            Self::Impostor(_) => 4,
            Self::AnswerLost(_) => 5,
            Self::Refused(_) => 6,
        }
    }

    fn keep_more_telling(&mut self, other: Self) {
        if other.rank() > self.rank() {
            *self = other;
        }
    }
}

pub struct Caller<'a> {
    pub key: &'a NodeKey,
    /// The daemon's own socket, if there is one, since a firewall may let no other out.
    pub endpoint: Option<&'a Endpoint>,
    pub accepts: &'a (dyn Fn(&Authority) -> bool + Sync),
}

impl Caller<'_> {
    /// Sends `request` to the first of `issuers` that proves itself, and says which that was.
    pub async fn ask(
        &self,
        issuers: &[Seed],
        request: &Request,
    ) -> Result<(Grant, SocketAddr), Failure> {
        let mut failure = Failure::Nobody;
        let mut resolving = JoinSet::new();
        for seed in issuers.iter().cloned() {
            resolving.spawn(async {
                seed.resolve()
                    .await
                    .map_err(|error| Failure::LookUp(seed, error))
            });
        }
        let (mut dials, mut dialled) = (JoinSet::new(), Vec::new());
        loop {
            let greeted = tokio::select! {
                Some(Ok(resolved)) = resolving.join_next() => {
                    let mut addresses = resolved.map_err(|it| failure.keep_more_telling(it)).unwrap_or_default();
                    addresses.shuffle(&mut rand::rng());
                    addresses.retain(|address| !dialled.contains(address));
                    for address in addresses.into_iter().take(ADDRESSES_PER_NAME) {
                        let delay = STAGGER * dialled.len() as u32;
                        dials.spawn(greet(self.endpoint.cloned(), address, delay));
                        dialled.push(address);
                    }
                    continue;
                }
                Some(Ok(greeted)) = dials.join_next() => greeted,
                else => return Err(failure),
            };
            let outcome = async { self.request(greeted?, request).await };
            match outcome.await {
                // Another may be the issuer of this node's own authority, or the one that has moved.
                Err(it @ Failure::Refused(Refusal::UnknownCertificate)) => {
                    failure.keep_more_telling(it)
                }
                outcome @ (Ok(_) | Err(Failure::Refused(_))) => return outcome,
                Err(other) => failure.keep_more_telling(other),
            }
        }
    }

    async fn request(
        &self,
        (visit, greeting): (Visit, Vec<u8>),
        request: &Request,
    ) -> Result<(Grant, SocketAddr), Failure> {
        let (address, binding) = (visit.remote(), visit.binding());
        if !Greeting::decode(&greeting[..]).is_ok_and(|it| it.proves(self.accepts, &binding)) {
            visit.close().await;
            return Err(Failure::Impostor(address));
        }
        let request = request.clone().signed(self.key, &binding).encode_to_vec();
        let answer = async {
            visit.send(&request).await?;
            visit.receive().await
        };
        let answer = answer.await.map_err(|_| Failure::AnswerLost(address))?;
        visit.close().await;
        let answer = Answer::decode(&answer[..]).map_err(|_| Refusal::NotUnderstood);
        let grant = answer.and_then(|it| it.outcome(self.key.id()));
        Ok((grant.map_err(Failure::Refused)?, address))
    }
}

async fn greet(
    endpoint: Option<Endpoint>,
    address: SocketAddr,
    delay: Duration,
) -> Result<(Visit, Vec<u8>), Failure> {
    sleep(delay).await;
    let greeted = async {
        let visit = match endpoint {
            Some(endpoint) => endpoint.visit(address).await?,
            None => Visit::from_new_socket(address).await?,
        };
        let greeting = visit.receive().await?;
        Ok((visit, greeting))
    };
    let greeted = timeout(GREETING_TIMEOUT, greeted).await;
    greeted
        .unwrap_or(Err(LinkError::TimedOut))
        .map_err(|error| match error {
            LinkError::TimedOut => Failure::Silent(address),
            LinkError::NoCommonVersion => Failure::NotAnIssuer(address),
            other => Failure::Unreachable(address, other),
        })
}

impl Failure {
    /// Whether the issuer is there, and only short of time or room just now.
    pub fn is_overload(&self) -> bool {
        matches!(
            self,
            Self::Unreachable(
                _,
                LinkError::Closed(CloseReason::Busy | CloseReason::Done) | LinkError::Reset
            ) | Self::AnswerLost(_)
                | Self::Refused(Refusal::Busy)
        )
    }
}
