//! What a node has done, and what it has refused and why.

macro_rules! refusals {
    ($($(#[$doc:meta])* $variant:ident = $name:literal,)*) => {
        /// Why something from a peer was turned away.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum Refusal {
            $($(#[$doc])* $variant,)*
        }

        const NAMES: &[&str] = &[$($name,)*];
    };
}

refusals! {
    /// A message or record that does not decode.
    Malformed = "malformed",
    /// A message of a kind that a later release added.
    UnknownMessage = "unknown_message",
    /// A message with too many bytes or items.
    TooLarge = "too_large",
    /// A forged or altered record.
    BadSignature = "bad_signature",
    /// A record from an authority that this node does not trust.
    UnknownAuthority = "unknown_authority",
    /// A record that has expired.
    Expired = "expired",
    /// A record from the future.
    NotYetValid = "not_yet_valid",
    /// A record or link of a revoked key.
    Revoked = "revoked",
    /// An old record of a peer that has left or failed.
    Departed = "departed",
    /// A record with no address that this node may dial.
    OutOfScope = "out_of_scope",
    /// A greeting with someone else's record.
    Impersonation = "impersonation",
    /// Records that were not asked for.
    Unsolicited = "unsolicited",
    /// A peer that sends too much.
    PeerRate = "peer_rate",
    /// Records past a peer's allowance of signature checks.
    SignatureBudget = "signature_budget",
    /// Reports of silence past the allowance.
    ReportRate = "report_rate",
    /// News that was not passed on, because there is too much of it.
    RelayRate = "relay_rate",
    /// A link closed, or not opened, to stay within the limit.
    LinkLimit = "link_limit",
    /// A revocation past the limit.
    RevocationLimit = "revocation_limit",
    /// A caller that failed the handshake.
    Handshake = "handshake",
    /// A caller turned away before the handshake, under load.
    HandshakeLimit = "handshake_limit",
    /// A message dropped because its link is not keeping up.
    SendQueue = "send_queue",
}

impl Refusal {
    /// Its label in status and metrics.
    pub fn name(self) -> &'static str {
        NAMES[self as usize]
    }
}

/// Totals since the node started.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Counters {
    /// Rounds completed.
    pub rounds: u64,
    /// Sightings given to the sampler.
    pub ids_heard: u64,
    /// Ids that entered the memory.
    pub admissions: u64,
    /// Replies heard: to pulls and catch-ups, and digests that matched.
    pub exchanges: u64,
    /// Links established, by either end.
    pub handshakes: u64,
    /// Probes that the peer answered.
    pub probes_answered: u64,
    /// Probes that ran out of time.
    pub probes_failed: u64,
    refused: [u64; NAMES.len()],
}

impl Counters {
    /// Counts refusals.
    pub fn refuse(&mut self, reason: Refusal, times: u64) {
        self.refused[reason as usize] += times;
    }

    /// The refusals for one reason.
    pub fn refused(&self, reason: Refusal) -> u64 {
        self.refused[reason as usize]
    }

    /// Every reason's name, with its count.
    pub fn refusals(&self) -> impl Iterator<Item = (&'static str, u64)> + use<> {
        NAMES.iter().copied().zip(self.refused)
    }
}
