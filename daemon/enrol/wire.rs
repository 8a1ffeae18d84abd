//! The exchange with an issuer, as `proto/peerlot/wire/v1/enrolment.proto` gives it.
//!
//! TLS only encrypts it. Each side then signs a value that TLS derives for this one connection,
//! so that nobody in the middle can pass either proof on:
//!
//! 1. The issuer sends a [`Greeting`], which proves that it holds the authority's *key*. A member's
//!    certificate would not do, as members may lie.
//! 2. Only then does the node send a [`Request`], with a token's secret or its old certificate.
//! 3. The issuer sends an [`Answer`].

use peerlot_identity::{Authority, AuthorityKey, Certificate, NodeId, NodeKey, Verifier};

/// The same on both sides of one connection, and on no other.
pub type Binding = [u8; 32];

/// A TLS transcript starts with spaces, so this cannot be taken for one, which the same key signs.
fn proof_message(binding: &Binding) -> Vec<u8> {
    [&b"peerlot enrolment\0"[..], binding].concat()
}

#[derive(prost::Message)]
pub struct Greeting {
    #[prost(message, repeated, tag = "1")]
    proofs: Vec<Proof>,
}

#[derive(prost::Message)]
struct Proof {
    #[prost(bytes = "vec", tag = "1")]
    authority: Vec<u8>,
    #[prost(bytes = "vec", tag = "2")]
    signature: Vec<u8>,
}

impl Greeting {
    pub fn new<'a>(
        keys: impl IntoIterator<Item = (&'a AuthorityKey, &'a Authority)>,
        binding: &Binding,
    ) -> Self {
        let prove = |(key, authority): (&AuthorityKey, &Authority)| Proof {
            authority: authority.bytes().to_vec(),
            signature: key.sign_handshake(&proof_message(binding)).to_vec(),
        };
        let proofs = keys.into_iter().map(prove).collect();
        Self { proofs }
    }

    /// Whether the sender holds the key of an authority that is `wanted`.
    pub fn proves(&self, wanted: impl Fn(&Authority) -> bool, binding: &Binding) -> bool {
        self.proofs.iter().any(|proof| {
            Authority::from_bytes(&proof.authority).is_ok_and(|authority| {
                wanted(&authority)
                    && authority.verify_handshake(&proof_message(binding), &proof.signature)
            })
        })
    }
}

/// It has no `Debug` of its own, as it may hold a secret.
#[derive(Clone, prost::Message)]
#[prost(skip_debug)]
pub struct Request {
    #[prost(bytes = "vec", tag = "1")]
    pub node: Vec<u8>,
    #[prost(bytes = "vec", tag = "2")]
    pub signature: Vec<u8>,
    /// Given to enrol, and empty to renew.
    #[prost(bytes = "vec", tag = "3")]
    pub secret: Vec<u8>,
    #[prost(string, tag = "4")]
    pub name: String,
    /// The name is only the host's, so the issuer may add to it if it is taken.
    #[prost(bool, tag = "5")]
    pub name_is_default: bool,
    #[prost(bytes = "vec", tag = "6")]
    pub certificate: Vec<u8>,
    /// The ids of the authorities that the node trusts, by which a rotation knows when to go on.
    #[prost(bytes = "vec", repeated, tag = "7")]
    pub trusted: Vec<Vec<u8>>,
}

impl Request {
    pub fn signed(self, key: &NodeKey, binding: &Binding) -> Self {
        Self {
            node: key.id().as_bytes().to_vec(),
            signature: key.sign_handshake(&proof_message(binding)).to_vec(),
            ..self
        }
    }

    /// The key that the sender has proved that it holds.
    pub fn sender(&self, binding: &Binding) -> Option<NodeId> {
        let node = NodeId::from_bytes(self.node.as_slice().try_into().ok()?);
        node.verify_handshake(&proof_message(binding), &self.signature)
            .then_some(node)
    }
}

#[derive(prost::Message)]
pub struct Answer {
    /// A [`Refusal`], or 0.
    #[prost(int32, tag = "1")]
    refusal: i32,
    #[prost(bytes = "vec", tag = "2")]
    certificate: Vec<u8>,
    #[prost(bytes = "vec", repeated, tag = "3")]
    authorities: Vec<Vec<u8>>,
    #[prost(uint64, tag = "4")]
    ask_again_in: u64,
}

/// What a node gets from its issuer.
#[derive(Clone, Debug, PartialEq)]
pub struct Grant {
    pub certificate: Certificate,
    /// Every authority to trust from now on.
    pub authorities: Vec<Authority>,
    /// Seconds. The issuer counts them, so that the node's clock does not matter.
    pub ask_again_in: u64,
}

/// Why there is no certificate, worded for the node's operator.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error, prost::Enumeration)]
#[repr(i32)]
pub enum Refusal {
    #[error("the issuer and this node do not understand each other; compare their releases")]
    NotUnderstood = 1,
    #[error("the issuer is too busy")]
    Busy = 2,
    #[error("the issuer cannot write its records, so it signs nothing; its log has the cause")]
    CannotRecord = 3,
    #[error(
        "the token is wrong: the issuer does not know it. Get another with `peerlot token create`"
    )]
    UnknownToken = 4,
    #[error("the token has expired. Get another with `peerlot token create`")]
    TokenExpired = 5,
    #[error("the token is used up. Get another with `peerlot token create`")]
    TokenUsedUp = 6,
    #[error("the token has been revoked")]
    TokenRevoked = 7,
    #[error(
        "the token is full: as many of its certificates are valid as it allows. One must expire or be revoked first"
    )]
    TokenFull = 8,
    #[error(
        "another node has that name. Choose another with --name, or take its place with a token from `peerlot token create --replace NAME`"
    )]
    NameTaken = 9,
    #[error("the token is for a node of another name; leave out --name")]
    NameFixed = 10,
    #[error("this node's key is revoked. Remove its key and certificate, and enrol it again")]
    KeyRevoked = 11,
    #[error(
        "the certificate expired longer ago than the issuer's grace allows. Enrol again with `peerlot init --token TOKEN`"
    )]
    GraceOver = 12,
    #[error(
        "the issuer does not vouch for this node's certificate. Remove it, and enrol again with `peerlot init --token TOKEN`"
    )]
    UnknownCertificate = 13,
    #[error("the issuer's authority has expired; run `peerlot ca rotate` there")]
    AuthorityExpired = 14,
}

impl Refusal {
    /// Whether asking again may work, with nothing changed on this node.
    pub fn may_pass(self) -> bool {
        use Refusal::*;
        matches!(self, Busy | CannotRecord | TokenFull | AuthorityExpired)
    }
}

impl From<Result<Grant, Refusal>> for Answer {
    fn from(outcome: Result<Grant, Refusal>) -> Self {
        match outcome {
            Ok(grant) => Self {
                refusal: 0,
                certificate: grant.certificate.bytes().to_vec(),
                authorities: grant
                    .authorities
                    .iter()
                    .map(|it| it.bytes().to_vec())
                    .collect(),
                ask_again_in: grant.ask_again_in,
            },
            Err(refusal) => Self {
                refusal: refusal.into(),
                ..Self::default()
            },
        }
    }
}

impl Answer {
    /// A grant is always for `node`, and verifies under the authorities that come with it.
    pub fn outcome(&self, node: NodeId) -> Result<Grant, Refusal> {
        if self.refusal != 0 {
            return Err(self.refusal.try_into().unwrap_or(Refusal::NotUnderstood));
        }
        let authorities = self.authorities.iter().map(|it| Authority::from_bytes(it));
        let authorities: Result<Vec<_>, _> = authorities.collect();
        let authorities = authorities.map_err(|_| Refusal::NotUnderstood)?;
        match Verifier::new(authorities.clone()).certificate(&self.certificate) {
            Ok(certificate) if certificate.node() == node => Ok(Grant {
                certificate,
                authorities,
                ask_again_in: self.ask_again_in,
            }),
            _ => Err(Refusal::NotUnderstood),
        }
    }
}

#[cfg(test)]
mod tests {
    use peerlot_identity::{Enrolment, Tags};

    use super::*;

    const HERE: Binding = [1; 32];
    const ELSEWHERE: Binding = [2; 32];

    #[test]
    fn a_greeting_counts_only_from_the_keys_holder_on_this_connection() {
        let (key, other) = (
            AuthorityKey::from_seed([1; 32]),
            AuthorityKey::from_seed([2; 32]),
        );
        let (ours, theirs) = (key.authority(9), other.authority(9));
        let proves = |key, authority, binding| {
            Greeting::new([(key, authority)], binding).proves(|it| *it == ours, &HERE)
        };
        assert!(proves(&key, &ours, &HERE));
        assert!(!proves(&key, &ours, &ELSEWHERE));
        assert!(!proves(&other, &ours, &HERE));
        assert!(!proves(&other, &theirs, &HERE));
    }

    #[test]
    fn a_request_counts_only_from_the_keys_holder_on_this_connection() {
        let key = NodeKey::from_seed([1; 32]);
        let mut request = Request::default().signed(&key, &HERE);
        assert_eq!(request.sender(&HERE), Some(key.id()));
        assert_eq!(request.sender(&ELSEWHERE), None);
        request.node = NodeKey::from_seed([2; 32]).id().as_bytes().to_vec();
        assert_eq!(request.sender(&HERE), None);
    }

    #[test]
    fn an_answer_that_the_node_could_not_start_with_is_not_taken() {
        let (key, other) = (
            AuthorityKey::from_seed([1; 32]),
            AuthorityKey::from_seed([2; 32]),
        );
        let node = NodeKey::from_seed([3; 32]).id();
        let enrolment = Enrolment {
            node,
            name: "a".into(),
            not_before: 0,
            not_after: 9,
            tags: Tags::new(),
        };
        let answer = |trusted: &AuthorityKey| {
            Answer::from(Ok(Grant {
                certificate: key.issue(&enrolment).unwrap(),
                authorities: vec![trusted.authority(9)],
                ask_again_in: 1,
            }))
        };
        assert!(answer(&key).outcome(node).is_ok());
        assert!(answer(&other).outcome(node).is_err());
        assert!(
            answer(&key)
                .outcome(NodeKey::from_seed([4; 32]).id())
                .is_err()
        );
    }
}
