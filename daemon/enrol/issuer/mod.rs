//! The issuer: a daemon that holds an authority's key, and signs for tokens and for renewals.
//!
//! [`Issuer`] decides and records, one request at a time, so no two can take the same last use.
//! It writes to disk before it answers. [`service`] gives it a thread of its own.

mod admin;
mod enrolling;
mod renewing;
mod rotating;
pub mod service;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use peerlot_identity::{Authority, Certificate, Enrolment, NodeId, Revocation, Tags};
use tracing::{info, warn};

use super::authority::{AuthorityFolder, ISSUED};
use super::files;
use super::keyring::{Keyring, Rotation};
use super::ledger::{self, Entry, Ledger};
use super::register::{self, Register};
use super::wire::{Grant, Refusal, Request};
use crate::settings::IssuerSettings;

pub use admin::{AdminError, list_certificates};

/// A node asks this often even when no renewal is due, and so hears of a rotation, of new fixed
/// tags or of a dead issuer within the hour.
pub const LONGEST_WAIT: u64 = 3600;
/// How long a spent token with no nodes is kept, so that trying it still gets the true reason.
const SPENT_TOKEN_KEPT: u64 = 30 * 86_400;
/// Seconds between looks at every file, for edits that leave the folders' own times unchanged.
const FULL_LOOK_PERIOD: u64 = 60;

/// What the issuer needs to know of the daemon that it runs in.
#[derive(Clone)]
pub struct Host {
    pub id: NodeId,
    pub settings: IssuerSettings,
    /// Where newcomers reach it, written as seeds are.
    pub addresses: Vec<String>,
    pub trusted: Vec<Authority>,
    /// The keys that gossip says are revoked.
    pub revoked: BTreeSet<NodeId>,
    /// The certificates of its live peers, which another authority may have signed.
    pub peers: Arc<dyn Fn() -> Vec<Certificate> + Send + Sync>,
}

/// What `status` shows of an issuer.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Report {
    pub enrolled: u64,
    pub renewed: u64,
    pub refused: u64,
    /// Why the folder cannot be used, while that lasts.
    pub error: Option<String>,
}

pub struct Issuer {
    host: Arc<Host>,
    ca: AuthorityFolder,
    keyring: Keyring,
    ledger: Ledger,
    register: Register,
    progress: rotating::Progress,
    report: Report,
    folder_stamp: [register::Stamp; 2],
    last_full_look: u64,
    /// The revoked keys that gossip has been told of.
    spread: BTreeSet<NodeId>,
    to_spread: Vec<Revocation>,
    /// Two issuers on one folder would each hand out a token's last use.
    _lock: File,
}

/// Whether a node that trusts `trusted` could be the issuer of `folder`. It changes nothing.
pub fn check_folder(folder: &Path, trusted: &[Authority]) -> Result<()> {
    read_folder(&AuthorityFolder::open(folder)?, trusted).map(drop)
}

fn read_folder(ca: &AuthorityFolder, trusted: &[Authority]) -> Result<(Keyring, Ledger)> {
    let keyring = Keyring::open(ca)?;
    if !keyring
        .all()
        .any(|pair| trusted.iter().any(|it| it.id() == pair.id()))
    {
        bail!(
            "this node does not trust authority {} in {}, so it could not gossip with the nodes \
             that it enrols; add that folder's authority.cert to the node's",
            keyring.signing.id(),
            ca.path().display()
        );
    }
    Ok((keyring, Ledger::open(ca.path())?))
}

impl Issuer {
    pub fn open(folder: &Path, host: Arc<Host>) -> Result<Self> {
        let ca = AuthorityFolder::open(folder)?;
        let lock = File::open(folder)?;
        if let Err(error) = lock.try_lock() {
            let context = format!("another daemon may be the issuer of {}", folder.display());
            return Err(error).context(context);
        }
        let (keyring, ledger) = read_folder(&ca, &host.trusted)?;
        Ok(Self {
            folder_stamp: register::folder_stamp(&ca),
            register: Register::read(&ca)?,
            ledger,
            progress: rotating::Progress::default(),
            report: Report::default(),
            last_full_look: 0,
            spread: BTreeSet::new(),
            to_spread: Vec::new(),
            _lock: lock,
            host,
            ca,
            keyring,
        })
    }

    /// Answers a request whose sender has proved that it holds the key `node`.
    pub fn answer(&mut self, node: NodeId, request: &Request, now: u64) -> Result<Grant, Refusal> {
        let certificate = match request.secret.is_empty() {
            true => self.renew(node, request, now),
            false => self.enrol(node, request, now),
        };
        let certificate = certificate.inspect_err(|_| self.report.refused += 1)?;
        let due_in = self.renewal_due(&certificate).saturating_sub(now);
        Ok(Grant {
            ask_again_in: due_in.clamp(1, self.longest_wait(node)),
            authorities: self.trusted(),
            certificate,
        })
    }

    /// Does what depends on time or on others' changes to the folder. Call it about once a second.
    pub fn tick(&mut self, now: u64) {
        let full = now.abs_diff(self.last_full_look) >= FULL_LOOK_PERIOD;
        if full {
            (self.last_full_look, self.folder_stamp) = (now, Default::default());
        }
        let mut work = || {
            self.refresh()?;
            self.exchange_revocations(now)?;
            self.advance_rotation_if_ready(now)?;
            if full {
                self.forget_the_lapsed(now)?;
            }
            // Otherwise only the next node to ask would show that the disk is usable again.
            if self.report.error.is_some() {
                self.check_room()?;
                self.report.error = None;
            }
            Ok(())
        };
        if let Err(error) = work() {
            self.cannot_record(&error);
        }
    }

    /// Whether an enrolment's two files could be written.
    fn check_room(&self) -> Result<()> {
        let file_in = |name| match self.ca.path().join(name) {
            folder if folder.exists() => folder.join("any"),
            missing => missing,
        };
        files::check_writable(&[&file_in(ISSUED), &file_in(ledger::FOLDER)])
    }

    fn refresh(&mut self) -> Result<()> {
        let stamp = register::folder_stamp(&self.ca);
        if stamp != self.folder_stamp {
            let known = self.register.damaged.clone();
            self.register.refresh(&self.ca)?;
            self.folder_stamp = stamp;
            for error in self
                .register
                .damaged
                .iter()
                .filter(|it| !known.contains(it))
            {
                warn!("that node cannot renew until this is mended or removed: {error}");
            }
        }
        Ok(())
    }

    /// Reads the node's own files, and refuses a revoked key.
    fn screen(&mut self, node: NodeId) -> Result<(), Refusal> {
        let refreshed = self.register.refresh_node(&self.ca, node);
        if self.is_revoked(node) {
            return Err(Refusal::KeyRevoked);
        }
        refreshed.map_err(|error| self.cannot_record(&error))
    }

    fn is_revoked(&self, node: NodeId) -> bool {
        self.register.revoked().contains(&node) || self.host.revoked.contains(&node)
    }

    fn cannot_record(&mut self, error: &anyhow::Error) -> Refusal {
        self.report.error = Some(format!("{error:#}"));
        Refusal::CannotRecord
    }

    /// Signs a certificate and writes it down.
    fn sign(
        &mut self,
        node: NodeId,
        name: String,
        tags: Tags,
        [not_before, not_after]: [u64; 2],
    ) -> Result<Certificate, Refusal> {
        let last = self.keyring.signing.authority.not_after();
        if not_before >= last {
            return Err(Refusal::AuthorityExpired);
        }
        let enrolment = Enrolment {
            node,
            name,
            not_before,
            not_after: not_after.min(last),
            tags,
        };
        let certificate = self.keyring.signing.key.issue(&enrolment);
        let certificate = certificate.map_err(|_| Refusal::NotUnderstood)?;
        self.record(&certificate)?;
        Ok(certificate)
    }

    fn record(&mut self, certificate: &Certificate) -> Result<(), Refusal> {
        let node = certificate.node();
        let earlier_end = self.register.certificate(node).map(Certificate::not_after);
        if let Some(end) = earlier_end.filter(|&end| end > certificate.not_after()) {
            let noted = self.ledger.note_earlier_end(node, end);
            noted.map_err(|error| self.cannot_record(&error))?;
        }
        let was_current = self.folder_stamp == register::folder_stamp(&self.ca);
        let written = self.ca.record(certificate);
        written.map_err(|error| self.cannot_record(&error))?;
        self.register.note(&self.ca, certificate.clone());
        // Our own write is no reason to look at every other file.
        if was_current {
            self.folder_stamp = register::folder_stamp(&self.ca);
        }
        Ok(())
    }

    /// What every node that renews here is to trust.
    fn trusted(&self) -> Vec<Authority> {
        let mut trusted = self.keyring.public();
        for authority in &self.host.trusted {
            let is_new = trusted.iter().all(|it| it.id() != authority.id());
            if is_new && !self.keyring.is_retired(authority.id()) {
                trusted.push(authority.clone());
            }
        }
        trusted
    }

    /// When the last of a node's certificates ends, which need not be the one in its record.
    fn last_end(&self, record: &Certificate) -> u64 {
        let id = record.node().to_string();
        let earlier = self
            .ledger
            .entries()
            .filter_map(|it| it.earlier_ends.get(&id));
        earlier.copied().fold(record.not_after(), u64::max)
    }

    fn valid_count(&self, token: &Entry, now: u64) -> u32 {
        // A node whose record is damaged or gone may still hold a valid certificate.
        let counts = |&node: &NodeId| {
            let record = self.register.certificate(node);
            !self.is_revoked(node) && record.is_none_or(|it| now < it.not_after())
        };
        token.node_ids().filter(counts).count() as u32
    }

    /// Signs a revocation, records it and has it spread.
    fn revoke(&mut self, node: NodeId, now: u64) -> Result<()> {
        self.ca.revoke(node)?;
        self.register.refresh_node(&self.ca, node).ok();
        self.spread_revocation(node, now);
        Ok(())
    }

    /// While certificates are reissued, a node may trust only the old authority or only the new.
    fn spread_revocation(&mut self, node: NodeId, now: u64) {
        if self.spread.insert(node) {
            self.to_spread
                .push(self.keyring.signing.key.revoke(node, now));
            if let Rotation::Reissuing { previous } = &self.keyring.rotation {
                self.to_spread.push(previous.key.revoke(node, now));
            }
        }
    }

    /// Tells gossip of the folder's revocations, and the folder of gossip's. A rotation makes
    /// gossip forget them, and the node must still not renew.
    fn exchange_revocations(&mut self, now: u64) -> Result<()> {
        let unspread = self.register.revoked().difference(&self.spread);
        for node in Vec::from_iter(unspread.copied()) {
            match self.ca.revoker_of(node) {
                Some(authority)
                    if self.keyring.is_retired(authority) && !self.may_be_trusted(node) =>
                {
                    self.spread.insert(node);
                }
                _ => self.spread_revocation(node, now),
            }
        }
        let unrecorded = self.host.revoked.difference(self.register.revoked());
        let ours = unrecorded.filter(|&&node| self.register.certificate(node).is_some());
        for node in Vec::from_iter(ours.copied()) {
            self.revoke(node, now)?;
        }
        Ok(())
    }

    fn may_be_trusted(&self, node: NodeId) -> bool {
        let record = self.register.certificate(node);
        record.is_some_and(|it| !self.keyring.is_retired(it.authority()))
    }

    /// Drops the tokens' nodes that can no longer return, so that autoscaling fills no disk.
    fn forget_the_lapsed(&mut self, now: u64) -> Result<()> {
        // Time is taken from the last certificate that another node asked for, so that a clock
        // that jumps ahead for a while wipes no records.
        let others = self
            .register
            .certificates()
            .filter(|it| it.node() != self.host.id);
        let now = now.min(others.map(Certificate::not_before).max().unwrap_or(0));
        let cutoff = now.saturating_sub(self.host.settings.grace);
        for mut token in Vec::from_iter(self.ledger.entries().cloned()) {
            let has_lapsed = |record: &&Certificate| {
                let paid = || token.paid.get(&record.node().to_string());
                record.not_after() <= cutoff
                    && self.last_end(record) <= cutoff
                    && paid().is_none_or(|&at| at <= cutoff)
            };
            let records = token
                .node_ids()
                .filter_map(|it| self.register.certificate(it));
            let lapsed = records
                .filter(has_lapsed)
                .map(|it| (it.node(), self.last_end(it)));
            let lapsed = BTreeMap::from_iter(lapsed);
            let is_spent = self.standing(&token, now).is_err();
            if let Some(&until) = lapsed.values().max() {
                self.ledger.note_forgotten(until)?;
                for node in lapsed.keys() {
                    token.remove_node(&node.to_string());
                }
                info!(
                    token = token.id(),
                    count = lapsed.len(),
                    "forgetting nodes that are gone"
                );
                self.ledger.save(token)?;
                for node in lapsed.into_keys() {
                    if self.ledger.of_node(node).next().is_none() {
                        self.ca.forget(node)?;
                    }
                }
            } else if is_spent
                && token.nodes.is_empty()
                && now
                    >= token
                        .expires
                        .unwrap_or(token.created)
                        .saturating_add(SPENT_TOKEN_KEPT)
            {
                self.ledger.remove(token.id())?;
            }
        }
        Ok(())
    }
}
