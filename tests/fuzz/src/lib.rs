//! What the fuzz targets share: a fixed authority with its members, and the seeding of a corpus.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::LazyLock;
use std::{env, fs};

use ed25519_dalek::{SIGNATURE_LENGTH, Signer, SigningKey};
use peerlot_identity::{
    Authority, AuthorityKey, Certificate, Claims, Enrolment, NodeKey, Record, Tags,
};

/// The Unix time at which every run starts.
pub const NOW: u64 = 1_700_000_000;
/// The authority's private key.
pub const AUTHORITY_SEED: [u8; 32] = [0xca; 32];

/// Writes starting inputs to the folder that `FUZZ_CORPUS` names, if it names one.
pub fn seed_corpus(inputs: impl IntoIterator<Item = Vec<u8>>) {
    let Some(folder) = env::var_os("FUZZ_CORPUS") else {
        return;
    };
    for (number, input) in inputs.into_iter().enumerate() {
        fs::write(Path::new(&folder).join(format!("seed-{number}")), input).unwrap();
    }
}

/// The key that signs certificates and revocations.
pub fn authority_key() -> AuthorityKey {
    AuthorityKey::from_seed(AUTHORITY_SEED)
}

/// Its public part, which never expires.
pub fn authority() -> Authority {
    authority_key().authority(u64::MAX)
}

/// A certified node, whose private key is its number 32 times.
pub struct Member {
    pub key: NodeKey,
    pub certificate: Certificate,
    pub address: SocketAddr,
}

impl Member {
    pub fn new(number: u8) -> Self {
        let key = NodeKey::from_seed([number; 32]);
        let certificate = authority_key().issue(&Enrolment {
            node: key.id(),
            name: format!("node-{number}"),
            not_before: NOW - 100,
            not_after: NOW + 100_000,
            tags: Tags::from([("capacity".into(), "4".into())]),
        });
        Self {
            key,
            certificate: certificate.unwrap(),
            address: ([127, 0, 0, number], 7470).into(),
        }
    }

    /// An ordinary record, after `change` has had its way with the claims.
    pub fn record(&self, change: impl FnOnce(&mut Claims)) -> Record {
        let mut claims = Claims {
            addresses: vec![self.address],
            tags: Tags::from([("zone".into(), "a".into())]),
            sequence: NOW,
            issued: NOW,
            expires: NOW + 50_000,
            left: false,
        };
        change(&mut claims);
        Record::sign(&self.key, &self.certificate, &claims).unwrap()
    }
}

/// Signed bytes without their signature.
pub fn body_of(signed: &[u8]) -> Vec<u8> {
    signed[..signed.len() - SIGNATURE_LENGTH].to_vec()
}

/// Signs any body at all, as the holder of a key could, so that what lies behind the signature
/// check is reached. `purpose` is a word such as "record".
pub fn seal(key: [u8; 32], purpose: &str, body: &[u8]) -> Vec<u8> {
    static CLUSTER: LazyLock<[u8; 8]> = LazyLock::new(|| {
        let id = u64::from_str_radix(&authority_key().id().to_string(), 16);
        id.unwrap().to_be_bytes()
    });
    let message = [format!("peerlot {purpose}\0").as_bytes(), &*CLUSTER, body].concat();
    [
        body,
        &SigningKey::from_bytes(&key).sign(&message).to_bytes(),
    ]
    .concat()
}
