//! The key from which stateless-reset tokens are made (RFC 9000, section 10.3).
//!
//! It is the same after a restart, so that peers learn at their next packet that a link is gone.
//! But a node hands the token for any connection id that it does not know to whoever asks. A clone
//! with the same key would give away the tokens that end this node's links (section 21.11), so the
//! key also depends on the addresses that tell the two apart.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::{Mutex, MutexGuard, PoisonError};

use peerlot_identity::NodeKey;
use quinn::crypto::{CryptoError, HmacKey};
use ring::hmac;
use ring::rand::SystemRandom;

#[derive(Debug)]
pub(crate) struct ResetKey {
    node: NodeKey,
    bound: SocketAddr,
    key: Mutex<hmac::Key>,
}

impl ResetKey {
    pub(crate) fn new(node: NodeKey, bound: SocketAddr) -> Self {
        let key = Mutex::new(derive(&node, bound, &[]));
        Self { node, bound, key }
    }

    pub(crate) fn set_addresses(&self, addresses: &[SocketAddr]) {
        *self.key() = derive(&self.node, self.bound, addresses);
    }

    fn key(&self) -> MutexGuard<'_, hmac::Key> {
        self.key.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn derive(node: &NodeKey, bound: SocketAddr, addresses: &[SocketAddr]) -> hmac::Key {
    // Every host has the wildcard address.
    if bound.ip().is_unspecified() && addresses.is_empty() {
        let random = hmac::Key::generate(hmac::HMAC_SHA256, &SystemRandom::new());
        return random.expect("the kernel has randomness");
    }
    let others: BTreeSet<_> = addresses.iter().filter(|&&it| it != bound).collect();
    let others: String = others.iter().map(|it| format!(" {it}")).collect();
    let secret = node.derive_secret(&format!("stateless reset {bound}{others}"));
    hmac::Key::new(hmac::HMAC_SHA256, &secret)
}

impl HmacKey for ResetKey {
    fn sign(&self, data: &[u8], signature: &mut [u8]) {
        self.key().sign(data, signature);
    }

    fn signature_len(&self) -> usize {
        self.key().signature_len()
    }

    fn verify(&self, data: &[u8], signature: &[u8]) -> Result<(), CryptoError> {
        self.key().verify(data, signature)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn token(bound: &str, addresses: &[&str]) -> [u8; 32] {
        let key = ResetKey::new(NodeKey::from_seed([1; 32]), bound.parse().unwrap());
        key.set_addresses(&Vec::from_iter(
            addresses.iter().map(|it| it.parse().unwrap()),
        ));
        let mut token = [0; 32];
        key.sign(b"connection id", &mut token);
        token
    }

    #[test]
    fn a_restart_keeps_its_tokens_and_a_clone_has_others() {
        let [a, b, c] = ["192.0.2.1:7470", "192.0.2.2:7470", "192.0.2.3:7470"];
        for bound in ["[::]:7470", "0.0.0.0:7470", a] {
            assert_eq!(token(bound, &[a, b]), token(bound, &[b, a, a]));
            assert_ne!(token(bound, &[a, b]), token(bound, &[a, c]));
        }
        assert_eq!(token(a, &[]), token(a, &[a]));
        assert_ne!(token(a, &[]), token(b, &[]));
        assert_ne!(token("[::]:7470", &[]), token("[::]:7470", &[]));
    }
}
