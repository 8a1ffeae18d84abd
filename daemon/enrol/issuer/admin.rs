//! What an operator asks of the issuer.

use std::collections::HashMap;

use peerlot_identity::limits::{MAX_ADDRESSES, check_fixed_tags};
use peerlot_identity::{Certificate, NodeId};
use peerlot_proto::v1::{
    CertificateState, CreateTokenRequest, CreateTokenResponse, IssuedCertificate,
    RevokeTokenRequest, RotateAuthorityRequest, RotateAuthorityResponse, RotationStep, TokenInfo,
    TokenState,
};
use tracing::info;

use super::Issuer;
use crate::enrol::authority::AUTHORITY_LIFE;
use crate::enrol::keyring::Rotation;
use crate::enrol::ledger::{Entry, Ledger};
use crate::enrol::random_seed;
use crate::enrol::register::Register;
use crate::enrol::token::{Fingerprint, Secret, Token};
use crate::enrol::wire::Refusal;
use crate::quoting::quote;
use crate::settings::Seed;

/// Long enough to walk to another host, and short enough to be harmless in a shell's history.
const DEFAULT_TOKEN_LIFE: u64 = 3600;

#[derive(Debug)]
pub enum AdminError {
    /// Repeating it will not help.
    Invalid(String),
    Failed(anyhow::Error),
}

impl From<anyhow::Error> for AdminError {
    fn from(error: anyhow::Error) -> Self {
        Self::Failed(error)
    }
}

type Outcome<T> = Result<T, AdminError>;

fn invalid<T>(message: impl ToString) -> Outcome<T> {
    Err(AdminError::Invalid(message.to_string()))
}

/// The API has 0 for a number that is not given.
fn given<T: Default + PartialEq>(number: T) -> Option<T> {
    (number != T::default()).then_some(number)
}

impl Issuer {
    pub fn create_token(
        &mut self,
        request: CreateTokenRequest,
        now: u64,
    ) -> Outcome<CreateTokenResponse> {
        let issuers = self.addresses_for(&request.issuers)?;
        check_fixed_tags(&request.tags).or_else(invalid)?;
        // Every token has one bound or the other.
        let max_valid = given(request.max_valid);
        let uses = given(request.uses).or(max_valid.is_none().then_some(1));
        let life =
            given(request.valid_for_seconds).or(max_valid.is_none().then_some(DEFAULT_TOKEN_LIFE));
        let secret = self.new_secret()?;
        let mut entry = Entry {
            hash: secret.hash(),
            created: now,
            // `now` is rounded down, and a token never lasts less than was asked for.
            expires: life.map(|life| now.saturating_add(life).saturating_add(1)),
            uses,
            max_valid,
            certificate_life: given(request.certificate_life_seconds),
            tags: request.tags,
            ..Entry::default()
        };
        let mut replaced = None;
        if !request.replace.is_empty() {
            if uses != Some(1) || max_valid.is_some() {
                return invalid("a token that replaces a node works once");
            }
            replaced = Some(self.give_up_place(&request.replace, &mut entry, now)?);
        }
        self.ledger.save(entry.clone())?;
        info!(token = entry.id(), uses, max_valid, "made a token");
        let token = Token {
            issuers: issuers.clone(),
            fingerprint: Fingerprint::of(&self.keyring.signing.authority),
            secret,
        };
        Ok(CreateTokenResponse {
            token: token.reveal(),
            info: Some(self.describe(&entry, now)),
            issuers,
            replaced: replaced.map(|it| describe(&it, &self.register, "", now)),
        })
    }

    fn addresses_for(&self, asked: &[String]) -> Outcome<Vec<String>> {
        if asked.len() > MAX_ADDRESSES {
            return invalid(format!("a token holds at most {MAX_ADDRESSES} addresses"));
        }
        let check = |text: &String| match text.parse::<Seed>()?.to_string() {
            address if address.len() > u8::MAX.into() => {
                Err(format!("{} is too long", quote(text)))
            }
            address => Ok(address),
        };
        let addresses = if asked.is_empty() {
            &self.host.addresses[..]
        } else {
            asked
        };
        addresses
            .iter()
            .map(check)
            .collect::<Result<_, _>>()
            .or_else(invalid)
    }

    fn new_secret(&self) -> Outcome<Secret> {
        loop {
            let random = random_seed()?;
            let secret = Secret(std::array::from_fn(|index| random[index]));
            if self.ledger.get(&secret.hash()[..8]).is_none() {
                return Ok(secret);
            }
        }
    }

    /// Revokes a node, and passes its name and fixed tags to `token`.
    fn give_up_place(&mut self, wanted: &str, token: &mut Entry, now: u64) -> Outcome<Certificate> {
        let (node, certificate) = self.find_node(wanted)?;
        let Some(old) = certificate else {
            return invalid("the issuer has no record of that node");
        };
        if node == self.host.id {
            return invalid("that is the issuer itself; restore its folder on the new host");
        }
        token.name = Some(old.name().to_owned());
        if token.tags.is_empty() {
            token.tags = old.tags().clone();
        }
        // One name is never promised twice.
        let promises = |it: &&Entry| it.name == token.name && self.standing(it, now).is_ok();
        for mut earlier in Vec::from_iter(self.ledger.entries().filter(promises).cloned()) {
            earlier.revoked = true;
            self.ledger.save(earlier)?;
        }
        self.revoke(node, now)?;
        Ok(old)
    }

    fn find_node(&mut self, wanted: &str) -> Outcome<(NodeId, Option<Certificate>)> {
        self.register.refresh(&self.ca)?;
        let node = match wanted.parse() {
            Ok(node) => node,
            Err(_) => self.register.search(wanted).or_else(invalid)?,
        };
        Ok((node, self.register.certificate(node).cloned()))
    }

    pub fn list_tokens(&mut self, now: u64) -> Outcome<Vec<TokenInfo>> {
        self.refresh()?;
        let mut tokens = Vec::from_iter(self.ledger.entries().map(|it| self.describe(it, now)));
        tokens.sort_by_key(|token| token.created);
        Ok(tokens)
    }

    pub fn revoke_token(&mut self, request: &RevokeTokenRequest, now: u64) -> Outcome<TokenInfo> {
        // The text is never quoted back, as it may be most of a token.
        let entry = match request.token.parse::<Token>() {
            Ok(token) => self.ledger.find(&token.secret),
            Err(_) => self.ledger.get(&request.token.trim().to_lowercase()),
        };
        let Some(mut entry) = entry.cloned() else {
            return invalid("the issuer has no such token; `peerlot token list` shows their ids");
        };
        entry.revoked = true;
        self.ledger.save(entry.clone())?;
        info!(
            token = entry.id(),
            with_nodes = request.nodes,
            "revoked a token"
        );
        if request.nodes {
            for node in entry.node_ids() {
                self.revoke(node, now)?;
            }
        }
        Ok(self.describe(&entry, now))
    }

    pub fn list_certificates(&mut self, now: u64) -> Outcome<Vec<IssuedCertificate>> {
        self.register.refresh(&self.ca)?;
        Ok(list_certificates(&self.register, &self.ledger, now))
    }

    pub fn revoke_node(&mut self, wanted: &str, now: u64) -> Outcome<IssuedCertificate> {
        let (node, certificate) = self.find_node(wanted)?;
        self.revoke(node, now)?;
        Ok(match certificate {
            Some(certificate) => describe(&certificate, &self.register, "", now),
            None => unrecorded(node),
        })
    }

    pub fn rotate(
        &mut self,
        request: &RotateAuthorityRequest,
        now: u64,
    ) -> Outcome<RotateAuthorityResponse> {
        let is_idle = matches!(self.keyring.rotation, Rotation::Idle);
        if is_idle && request.force {
            return invalid("no rotation is under way, so there is no step to force");
        }
        if request.force || is_idle && request.start {
            let life = given(request.valid_for_seconds).unwrap_or(AUTHORITY_LIFE);
            self.advance_rotation(now.saturating_add(life))?;
        }
        let (step, authority) = match &self.keyring.rotation {
            Rotation::Idle => (RotationStep::None, &self.keyring.signing),
            Rotation::Announcing { next } => (RotationStep::Announcing, next),
            Rotation::Reissuing { .. } => (RotationStep::Reissuing, &self.keyring.signing),
        };
        let waiting = (step != RotationStep::None).then(|| self.waiting_for(now));
        let waiting = waiting.iter().flatten();
        Ok(RotateAuthorityResponse {
            step: step.into(),
            authority: authority.id().to_string(),
            waiting_for: waiting
                .map(|it| describe(it, &self.register, "", now))
                .collect(),
            ends: self.rotation_ends().unwrap_or(0),
        })
    }

    fn describe(&self, token: &Entry, now: u64) -> TokenInfo {
        let state = match self.standing(token, now) {
            Ok(()) => TokenState::Open,
            Err(Refusal::TokenRevoked) => TokenState::Revoked,
            Err(Refusal::TokenUsedUp) => TokenState::UsedUp,
            Err(Refusal::TokenExpired) => TokenState::Expired,
            Err(_) => TokenState::Full,
        };
        let records = token
            .node_ids()
            .filter_map(|it| self.register.certificate(it));
        TokenInfo {
            id: token.id().to_owned(),
            state: state.into(),
            created: token.created,
            expires: token.expires.unwrap_or(0),
            uses: token.uses.unwrap_or(0),
            used: token.used,
            max_valid: token.max_valid.unwrap_or(0),
            valid: self.valid_count(token, now),
            name: token.name.clone().unwrap_or_default(),
            tags: token.tags.clone(),
            nodes: records
                .map(|it| describe(it, &self.register, token.id(), now))
                .collect(),
        }
    }
}

/// Every node that the folder knows, by name and then by age.
pub fn list_certificates(register: &Register, ledger: &Ledger, now: u64) -> Vec<IssuedCertificate> {
    let mut tokens = HashMap::new();
    for token in ledger.entries() {
        tokens.extend(token.node_ids().map(|node| (node, token.id())));
    }
    let token_of = |it: &Certificate| tokens.get(&it.node()).copied().unwrap_or_default();
    let mut all = Vec::from_iter(
        register
            .certificates()
            .map(|it| describe(it, register, token_of(it), now)),
    );
    let bare = register
        .revoked()
        .iter()
        .filter(|&&node| register.certificate(node).is_none());
    all.extend(bare.copied().map(unrecorded));
    all.sort_by(|a, b| (&a.name, a.issued).cmp(&(&b.name, b.issued)));
    all
}

fn describe(
    certificate: &Certificate,
    register: &Register,
    token: &str,
    now: u64,
) -> IssuedCertificate {
    let state = match certificate {
        it if register.revoked().contains(&it.node()) => CertificateState::Revoked,
        it if now >= it.not_after() => CertificateState::Expired,
        _ => CertificateState::Valid,
    };
    IssuedCertificate {
        id: certificate.node().to_string(),
        name: certificate.name().to_owned(),
        state: state.into(),
        issued: certificate.not_before(),
        expires: certificate.not_after(),
        authority: certificate.authority().to_string(),
        tags: certificate.tags().clone(),
        token: token.to_owned(),
    }
}

/// A revoked key of which there is no certificate.
fn unrecorded(node: NodeId) -> IssuedCertificate {
    IssuedCertificate {
        id: node.to_string(),
        state: CertificateState::Revoked.into(),
        ..IssuedCertificate::default()
    }
}
