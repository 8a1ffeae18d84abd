//! Ties renewal and the issuer to the gossip loop. Both run elsewhere, and send it their news.

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::{Context, Result};
use peerlot_gossip::Profile;
use peerlot_identity::{Authority, NodeKey, Timestamp, Verifier, limits};
use peerlot_transport::Credentials;
use rand::seq::IndexedRandom;
use tokio::sync::{Notify, mpsc, watch};
use tracing::{info, warn};

use super::Daemon;
use crate::enrol::issuer::service::{self, Service};
use crate::enrol::issuer::{Host, Issuer, Report};
use crate::enrol::renewal::{self, InForce, Renewal};
use crate::settings::{Seed, Settings};

/// Peers asked at each try whether they have become the issuer. In a cluster of 10,000 that finds
/// it in under three weeks on average, well within a default certificate's life.
const PEERS_ASKED: usize = 4;

pub enum News {
    Issuer(service::News),
    Renewal(renewal::News),
}

pub struct Enrolment {
    key: NodeKey,
    in_force: watch::Sender<InForce>,
    wake: Arc<Notify>,
    pub issuer: Option<Service>,
    pub host_names: Vec<Seed>,
    /// The count of revocations and the addresses that the issuer was last told of.
    told: Option<(usize, Vec<SocketAddr>)>,
    pub renewal_error: Option<String>,
    pub report: Report,
}

impl Enrolment {
    pub fn new(settings: &Settings, credentials: &Credentials, host_names: Vec<Seed>) -> Self {
        Self {
            key: credentials.key.clone(),
            in_force: watch::Sender::new(InForce {
                settings: Arc::new(settings.clone()),
                credentials: credentials.clone(),
            }),
            wake: Arc::default(),
            issuer: None,
            host_names,
            told: None,
            renewal_error: None,
            report: Report::default(),
        }
    }

    pub fn renew_now(&self) {
        self.wake.notify_one();
    }
}

/// Reads the authority's folder, so it can block.
pub fn open_issuer(settings: &Settings, credentials: &Credentials) -> Result<Option<Issuer>> {
    let open = |folder| {
        let host = Host {
            id: credentials.key.id(),
            settings: settings.issuer,
            addresses: Vec::new(),
            trusted: credentials.authorities.clone(),
            revoked: Default::default(),
            peers: Arc::new(Vec::new),
        };
        Issuer::open(folder, Arc::new(host)).context("ca_dir")
    };
    settings.ca_dir.as_deref().map(open).transpose()
}

impl Daemon {
    pub(super) fn start_enrolment(
        &mut self,
        issuer: Option<Issuer>,
    ) -> Result<mpsc::UnboundedReceiver<News>> {
        let (sender, news) = mpsc::unbounded_channel();
        if let Some(issuer) = issuer {
            let (sender, peers) = (sender.clone(), self.publisher.peers());
            let tell = move |news| drop(sender.send(News::Issuer(news)));
            let service = Service::start(issuer, tell, self.enrolment.wake.clone())?;
            service.update_host(|host| {
                host.peers = Arc::new(move || {
                    peers
                        .load()
                        .records
                        .iter()
                        .map(|it| it.certificate().clone())
                        .collect()
                });
            });
            self.enrolment.issuer = Some(service.clone());
            self.update_issuer();
            self.endpoint
                .take_visits(move |visit| drop(tokio::spawn(service.clone().receive(visit))));
        }
        let peers = self.publisher.peers();
        let some_peers = move || {
            let (peers, rng) = (peers.load(), &mut rand::rng());
            let served = |record: &Arc<peerlot_identity::Record>| {
                let mut addresses = record.addresses().iter().copied();
                addresses.find(|&it| !peers.hidden.contains(&(record.id(), it)))
            };
            peers
                .records
                .sample(rng, PEERS_ASKED)
                .filter_map(served)
                .collect()
        };
        let renewal = Renewal {
            in_force: self.enrolment.in_force.subscribe(),
            endpoint: self.endpoint.clone(),
            issuer: self.enrolment.issuer.clone(),
            some_peers: Box::new(some_peers),
            tell: Box::new(move |news| drop(sender.send(News::Renewal(news)))),
            wake: self.enrolment.wake.clone(),
        };
        tokio::spawn(renewal.run());
        Ok(news)
    }

    pub(super) fn handle_news(&mut self, news: News) {
        match news {
            News::Issuer(service::News::Revocation(revocation)) => {
                // Peers that trust only what this node does would take it for a forgery.
                let is_trusted = self
                    .authorities
                    .iter()
                    .any(|it| it.id() == revocation.authority());
                if is_trusted && !self.node.revoke(self.now(), revocation) {
                    warn!(
                        "the cluster has no room for another revocation; run `peerlot ca rotate`"
                    );
                }
            }
            News::Issuer(service::News::Report(report)) => self.enrolment.report = report,
            News::Renewal(renewal::News::Trouble(error)) => self.enrolment.renewal_error = error,
            News::Renewal(renewal::News::Granted(grant)) => {
                let is_renewed = grant.certificate != self.node.profile().certificate;
                let until = Timestamp(grant.certificate.not_after());
                let profile = Profile {
                    certificate: grant.certificate,
                    ..self.node.profile().clone()
                };
                match self.put_in_force(profile, grant.authorities) {
                    Ok(()) if is_renewed => info!(%until, "renewed the certificate"),
                    Ok(()) => info!("the issuer has changed the trusted authorities"),
                    Err(error) => warn!("cannot use the issuer's certificate: {error}"),
                }
                self.share_with_enrolment();
            }
        }
        self.publisher.invalidate_status();
    }

    /// Changes what the node says of itself and whom it trusts, or else nothing.
    pub(super) fn put_in_force(
        &mut self,
        profile: Profile,
        authorities: Vec<Authority>,
    ) -> Result<()> {
        let (now, certificate) = (self.now(), profile.certificate.clone());
        self.node.set_profile(now, profile)?;
        if authorities != self.authorities {
            self.authorities.clone_from(&authorities);
            *self.intake.verifier() = Verifier::new(authorities.clone());
            let trusted: Vec<_> = authorities.iter().map(Authority::id).collect();
            self.node.retain_authorities(now, &trusted);
        }
        let key = self.enrolment.key.clone();
        self.endpoint.set_credentials(Credentials {
            key,
            certificate,
            authorities,
        });
        Ok(())
    }

    /// Call it after the settings or the credentials have changed.
    pub(super) fn share_with_enrolment(&mut self) {
        self.enrolment.in_force.send_replace(InForce {
            settings: Arc::new(self.settings.clone()),
            credentials: Credentials {
                key: self.enrolment.key.clone(),
                certificate: self.node.profile().certificate.clone(),
                authorities: self.authorities.clone(),
            },
        });
        self.enrolment.told = None;
    }

    /// It runs at every turn of the loop, so it first checks cheaply whether there is anything to tell.
    pub(super) fn update_issuer(&mut self) {
        let Enrolment {
            issuer: Some(issuer),
            told,
            host_names,
            ..
        } = &mut self.enrolment
        else {
            return;
        };
        let (revocations, addresses) =
            (self.node.revocation_count(), &self.node.profile().addresses);
        if told
            .as_ref()
            .is_some_and(|told| told.0 == revocations && told.1 == *addresses)
        {
            return;
        }
        *told = Some((revocations, addresses.clone()));
        issuer.update_host(|host| {
            let all = host_names
                .iter()
                .map(Seed::to_string)
                .chain(addresses.iter().map(SocketAddr::to_string));
            host.addresses = all.take(limits::MAX_ADDRESSES).collect();
            host.settings = self.settings.issuer;
            host.trusted.clone_from(&self.authorities);
            host.revoked = self
                .node
                .remembered()
                .revocations
                .iter()
                .map(|it| it.node())
                .collect();
        });
    }
}
