//! Keys and certificates as text.
//!
//! Files are written as RFC 7468 has it, and read as people paste them: indented, rewrapped,
//! on one line, or amid other text. A file of the wrong kind is named for what it is.

use std::fmt;

use ed25519_dalek::SigningKey;
use ed25519_dalek::pkcs8::{DecodePrivateKey, EncodePrivateKey, KeypairBytes};
use pem_rfc7468::{BASE64_WRAP_WIDTH, LineEnding};

use crate::VerifyError;

/// What a PEM block holds, going by its label.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FileKind {
    /// A [`NodeKey`](crate::NodeKey).
    NodeKey,
    /// An [`AuthorityKey`](crate::AuthorityKey).
    AuthorityKey,
    /// An [`Authority`](crate::Authority).
    Authority,
    /// A [`Certificate`](crate::Certificate).
    Certificate,
    /// A [`Revocation`](crate::Revocation).
    Revocation,
}

impl FileKind {
    const ALL: [Self; 5] = [
        Self::NodeKey,
        Self::AuthorityKey,
        Self::Authority,
        Self::Certificate,
        Self::Revocation,
    ];

    fn label(self) -> &'static str {
        match self {
            Self::NodeKey => "PRIVATE KEY",
            Self::AuthorityKey => "PEERLOT AUTHORITY PRIVATE KEY",
            Self::Authority => "PEERLOT AUTHORITY",
            Self::Certificate => "PEERLOT CERTIFICATE",
            Self::Revocation => "PEERLOT REVOCATION",
        }
    }

    fn description(self) -> &'static str {
        match self {
            Self::NodeKey => "a node's private key",
            Self::AuthorityKey => "an authority's private key",
            Self::Authority => "an authority's public certificate",
            Self::Certificate => "a node's certificate",
            Self::Revocation => "a revocation",
        }
    }

    pub(crate) fn refused(self) -> impl Fn(VerifyError) -> PemError {
        move |reason| PemError::Refused { kind: self, reason }
    }
}

impl fmt::Display for FileKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.description())
    }
}

/// Why a key or certificate file cannot be used. No message quotes a file's secret part.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum PemError {
    /// There is nothing but white space.
    #[error("it is empty, and should hold {0}")]
    Empty(FileKind),
    /// There is no block.
    #[error("it should hold {0}, but has no line \"-----BEGIN {label}-----\"", label = .0.label())]
    NotPem(FileKind),
    /// There are only blocks of another kind.
    #[error("it holds {found}, where {expected} is expected")]
    WrongKind {
        /// What was asked for.
        expected: FileKind,
        /// What the file holds.
        found: &'static str,
    },
    /// A block does not end.
    #[error("it is cut short: the line \"-----END {}-----\" is missing", .0.label())]
    Truncated(FileKind),
    /// A block's contents are not Base64.
    #[error("the text between its BEGIN and END lines is damaged: it is not valid Base64")]
    Damaged,
    /// There are several different blocks where one is needed.
    #[error("it holds {0} more than once; keep only the current one")]
    Several(FileKind),
    /// The key is of another algorithm, or damaged.
    #[error("the key is damaged, or is not an Ed25519 key")]
    NotEd25519,
    /// The block decodes, but does not verify.
    #[error("it holds {kind}, but {reason}")]
    Refused {
        /// What the block holds.
        kind: FileKind,
        /// Why it does not verify.
        reason: VerifyError,
    },
}

pub(crate) fn encode(kind: FileKind, bytes: &[u8]) -> String {
    pem_rfc7468::encode_string(kind.label(), LineEnding::LF, bytes)
        .expect("the labels are valid and the contents are small")
}

pub(crate) fn encode_key(kind: FileKind, key: &SigningKey) -> String {
    // Without the public key this is PKCS#8 version 1, the only one that OpenSSL 3.0 reads.
    let pair = KeypairBytes {
        secret_key: key.to_bytes(),
        public_key: None,
    };
    let document = pair.to_pkcs8_der().expect("any 32 bytes encode");
    encode(kind, document.as_bytes())
}

pub(crate) fn decode_key(kind: FileKind, text: &str) -> Result<SigningKey, PemError> {
    SigningKey::from_pkcs8_der(&decode_one(kind, text)?).map_err(|_| PemError::NotEd25519)
}

pub(crate) fn decode_one(kind: FileKind, text: &str) -> Result<Vec<u8>, PemError> {
    let mut blocks = decode_all(kind, text)?;
    blocks.dedup();
    let [block] = <[_; 1]>::try_from(blocks).map_err(|_| PemError::Several(kind))?;
    Ok(block)
}

/// The contents of every block of this kind, of which there is at least one. Others are skipped,
/// so that one file can hold a certificate and its authority.
pub(crate) fn decode_all(kind: FileKind, text: &str) -> Result<Vec<Vec<u8>>, PemError> {
    let end = format!("-----END {}-----", kind.label());
    let mut blocks = Vec::new();
    let mut other = None;
    for block in text.split("-----BEGIN ").skip(1) {
        let (label, rest) = block.split_once("-----").ok_or(PemError::Truncated(kind))?;
        if label == kind.label() {
            let (base64, _) = rest.split_once(&end).ok_or(PemError::Truncated(kind))?;
            blocks.push(decode_base64(base64)?);
        } else {
            other.get_or_insert(describe(label));
        }
    }
    match other {
        _ if !blocks.is_empty() => Ok(blocks),
        Some(found) => Err(PemError::WrongKind {
            expected: kind,
            found,
        }),
        None if text.trim().is_empty() => Err(PemError::Empty(kind)),
        None => Err(PemError::NotPem(kind)),
    }
}

/// Rewraps the text into the strict form, whose decoder runs in constant time.
fn decode_base64(text: &str) -> Result<Vec<u8>, PemError> {
    let mut strict = String::from("-----BEGIN X-----");
    for (index, character) in text.chars().filter(|c| !c.is_whitespace()).enumerate() {
        if index % BASE64_WRAP_WIDTH == 0 {
            strict.push('\n');
        }
        strict.push(character);
    }
    strict.push_str("\n-----END X-----\n");
    let (_, bytes) = pem_rfc7468::decode_vec(strict.as_bytes()).map_err(|_| PemError::Damaged)?;
    Ok(bytes)
}

fn describe(label: &str) -> &'static str {
    if let Some(kind) = FileKind::ALL.iter().find(|kind| kind.label() == label) {
        return kind.description();
    }
    match label {
        "CERTIFICATE" => "an X.509 certificate, which peerlot does not use",
        "ENCRYPTED PRIVATE KEY" => "a key encrypted with a passphrase",
        "OPENSSH PRIVATE KEY" => "an OpenSSH key",
        "RSA PRIVATE KEY" | "EC PRIVATE KEY" => "a key that is not Ed25519",
        "PUBLIC KEY" => "a public key",
        _ => "a PEM block of an unknown kind",
    }
}
