//! An enrolment token: where the issuer is, how to recognise it, and a secret, in one word.
//!
//! After `peerlot1`, whose digit is the format's version, come these bytes in Base32:
//!
//! | Bytes | Hold |
//! |---|---|
//! | 2 | The number of bytes in all, which tells a token that is cut short from a mistyped one |
//! | 16 | The start of the authority's fingerprint |
//! | 16 | The secret |
//! | any | The issuer's addresses, each a kind, a length and that many bytes |
//! | 4 | The start of the SHA-256 of all the above |
//!
//! It has only letters and digits, so that a double click selects it and no shell, URL or YAML
//! file needs it quoted.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;

use data_encoding::BASE32_NOPAD;
use peerlot_identity::Authority;
use sha2::{Digest, Sha256};

const PREFIX: &str = "peerlot";
const VERSION: char = '1';
const CHECKSUM_BYTES: usize = 4;
/// The prefix, the version, and the length and fingerprint at 5 bits a character.
pub const CHARACTERS_BEFORE_SECRET: usize = PREFIX.len() + 1 + (2 + 16) * 8 / 5;

/// The kinds of address. A later release may add others, which this one skips.
const IP_AND_PORT: u8 = 1;
const NAME: u8 = 2;

#[derive(Clone, Debug, PartialEq)]
pub struct Token {
    /// Each is written as a seed is, in at most 255 bytes.
    pub issuers: Vec<String>,
    pub fingerprint: Fingerprint,
    pub secret: Secret,
}

/// Enough of an authority's fingerprint that no other key can be found to match it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Fingerprint([u8; 16]);

impl Fingerprint {
    pub fn of(authority: &Authority) -> Self {
        let whole = authority.fingerprint();
        Self(std::array::from_fn(|index| whole[index]))
    }
}

/// `Debug` does not show it, so that it cannot reach a log.
#[derive(Clone, PartialEq)]
pub struct Secret(pub [u8; 16]);

impl Secret {
    /// What the issuer stores. The secret is random, so a fast hash is enough.
    pub fn hash(&self) -> String {
        let digest = Sha256::new_with_prefix(b"peerlot token\0").chain_update(self.0);
        data_encoding::HEXLOWER.encode(&digest.finalize())
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret")
    }
}

/// No message quotes the text, which may be most of a secret.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum BadToken {
    #[error("the token is empty; `peerlot token create` prints one, on the issuer's host")]
    Empty,
    #[error(
        "that is not a token, which starts with {PREFIX}{VERSION}; `peerlot token create` prints one"
    )]
    NotAToken,
    #[error("the token is from a later release of peerlot; upgrade this one")]
    LaterVersion,
    #[error("the token is truncated: its end is missing. Copy all of it again")]
    Truncated,
    #[error("the token is wrong: a character is mistyped, lost or added. Copy it again")]
    Mistyped,
}

impl Token {
    /// The word to paste. It is no `Display`, so that it is never printed by accident.
    pub fn reveal(&self) -> String {
        let mut bytes = [self.fingerprint.0, self.secret.0].concat();
        for issuer in &self.issuers {
            let (kind, address) = match issuer.parse::<SocketAddr>() {
                Ok(address) => {
                    let ip = match address.ip() {
                        IpAddr::V4(ip) => ip.octets().to_vec(),
                        IpAddr::V6(ip) => ip.octets().to_vec(),
                    };
                    (
                        IP_AND_PORT,
                        [&ip[..], &address.port().to_be_bytes()].concat(),
                    )
                }
                Err(_) => (NAME, issuer.as_bytes().to_vec()),
            };
            if let Ok(length) = u8::try_from(address.len()) {
                bytes.extend([kind, length]);
                bytes.extend(address);
            }
        }
        frame(&bytes)
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let (body, sum) = bytes.split_last_chunk()?;
        let (fingerprint, rest) = body.get(2..)?.split_first_chunk()?;
        let (secret, mut rest) = rest.split_first_chunk()?;
        let mut issuers = Vec::new();
        while let Some((&[kind, length], tail)) = rest.split_first_chunk() {
            let address;
            (address, rest) = tail.split_at_checked(length.into())?;
            match kind {
                IP_AND_PORT => issuers.push(decode_address(address)?.to_string()),
                NAME => issuers.push(str::from_utf8(address).ok()?.to_owned()),
                _ => {}
            }
        }
        (*sum == checksum(body) && rest.is_empty()).then_some(Self {
            issuers,
            fingerprint: Fingerprint(*fingerprint),
            secret: Secret(*secret),
        })
    }
}

/// Adds the length and the checksum, and spells the result.
pub fn frame(contents: &[u8]) -> String {
    let length = (size_of::<u16>() + contents.len() + CHECKSUM_BYTES) as u16;
    let mut bytes = [&length.to_be_bytes(), contents].concat();
    bytes.extend(checksum(&bytes));
    let body = BASE32_NOPAD.encode(&bytes).to_lowercase();
    format!("{PREFIX}{VERSION}{body}")
}

fn decode_address(bytes: &[u8]) -> Option<SocketAddr> {
    let (ip, port) = bytes.split_last_chunk()?;
    let ipv4 = <[u8; 4]>::try_from(ip).map(IpAddr::from);
    let ip = ipv4.or_else(|_| <[u8; 16]>::try_from(ip).map(IpAddr::from));
    Some((ip.ok()?, u16::from_be_bytes(*port)).into())
}

fn checksum(bytes: &[u8]) -> [u8; CHECKSUM_BYTES] {
    let digest = Sha256::digest(bytes);
    std::array::from_fn(|index| digest[index])
}

impl FromStr for Token {
    type Err = BadToken;

    /// Takes it in any case, in quotes, wrapped over lines, or as a line of an environment file.
    fn from_str(text: &str) -> Result<Self, BadToken> {
        let lines = text.lines().filter(|it| !it.trim_start().starts_with('#'));
        let text = String::from_iter(lines);
        let value = text.rsplit('=').next().unwrap_or_default();
        let characters = value.chars().filter(char::is_ascii_alphanumeric);
        let word = String::from_iter(characters).to_ascii_lowercase();
        let body = match word
            .strip_prefix(PREFIX)
            .and_then(|it| it.split_at_checked(1))
        {
            _ if text.trim().is_empty() => return Err(BadToken::Empty),
            Some((version, body)) if version.starts_with(VERSION) => body.to_ascii_uppercase(),
            Some((version, _)) if version.parse::<u8>().is_ok() => {
                return Err(BadToken::LaterVersion);
            }
            _ if !word.is_empty() && PREFIX.starts_with(&word) => return Err(BadToken::Truncated),
            _ => return Err(BadToken::NotAToken),
        };
        let decode = |text: &str| BASE32_NOPAD.decode(text.as_bytes()).ok();
        // Eight characters are the fewest that decode to whole bytes.
        let start = decode(body.get(..8).ok_or(BadToken::Truncated)?).ok_or(BadToken::Mistyped)?;
        let length = u16::from_be_bytes([start[0], start[1]]);
        if body.len() < BASE32_NOPAD.encode_len(length.into()) {
            return Err(BadToken::Truncated);
        }
        let token = decode(&body).and_then(|bytes| Self::decode(&bytes));
        token.ok_or(BadToken::Mistyped)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn token() -> Token {
        Token {
            issuers: ["192.0.2.1:7470", "[2001:db8::1]:9", "alpha:7470"]
                .map(String::from)
                .into(),
            fingerprint: Fingerprint([1; 16]),
            secret: Secret([2; 16]),
        }
    }

    #[test]
    fn a_token_survives_pasting() {
        let word = token().reveal();
        assert!(word.chars().all(|c| c.is_ascii_alphanumeric()));
        let (start, end) = word.split_at(40);
        for pasted in [
            word.clone(),
            word.to_uppercase(),
            format!("\u{feff} \u{201c}{word}\u{201d}.\r\n"),
            format!("> {start}\n> {end}"),
            format!("# for beta\nexport PEERLOT_TOKEN='{word}'\n"),
        ] {
            assert_eq!(pasted.parse(), Ok(token()), "{pasted}");
        }
    }

    #[test]
    fn a_token_cut_anywhere_is_called_truncated() {
        let word = token().reveal();
        for length in 1..word.len() {
            assert_eq!(word[..length].parse::<Token>(), Err(BadToken::Truncated));
        }
    }

    #[test]
    fn no_mistyped_character_goes_unnoticed() {
        let word = token().reveal();
        for at in 0..word.len() {
            for typo in ('a'..='z').chain('0'..='9') {
                let typed = format!("{}{typo}{}", &word[..at], &word[at + 1..]);
                assert!(typed == word || typed.parse::<Token>().is_err(), "{typed}");
            }
        }
        assert_eq!(
            format!("{word}aa").parse::<Token>(),
            Err(BadToken::Mistyped)
        );
    }

    #[test]
    fn other_texts_are_named_for_what_they_are() {
        assert_eq!(" \n".parse::<Token>(), Err(BadToken::Empty));
        assert_eq!("hunter2".parse::<Token>(), Err(BadToken::NotAToken));
        assert_eq!("peerlot2abc".parse::<Token>(), Err(BadToken::LaterVersion));
    }

    #[test]
    fn debug_output_has_no_secret() {
        assert!(!format!("{:?}", token()).contains("2, 2"));
    }
}
