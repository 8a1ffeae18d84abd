//! TLS 1.3 with peerlot certificates in place of X.509.
//!
//! Each side sends its certificate's bytes as the only entry of its chain, and signs the
//! transcript with its node key. Every handshake gets a [`PeerVerifier`] of its own, which keeps
//! the verified certificate, or the typed reason for refusal that TLS would reduce to an alert.

use std::sync::{Arc, OnceLock};

use peerlot_identity::{AuthorityId, Certificate, NodeId, NodeKey, Verifier, VerifyError};
use quinn::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use rustls::client::Resumption;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{CryptoProvider, ring};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::NoServerSessionStorage;
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::sign::{CertifiedKey, Signer, SigningKey, SingleCertAndKey};
use rustls::version::TLS13;
use rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, Error, PeerIncompatible,
    SignatureAlgorithm, SignatureScheme,
};

use crate::{Credentials, LinkError};

/// The wire versions that this release speaks, best first. ALPN picks one that both sides have.
const WIRE_VERSIONS: &[&[u8]] = &[b"peerlot/1"];
/// The protocol of a [`Visit`](crate::Visit).
pub(crate) const VISIT_ALPN: &[u8] = b"peerlot-enrol/1";

pub(crate) const SUITES_FIT: &str =
    "the provider has a TLS 1.3 suite, and the one that QUIC starts with";

pub(crate) fn provider() -> Arc<CryptoProvider> {
    // Deprecated for lacking post-quantum key exchange, which would double a handshake's
    // bytes to keep secret what every member is told.
    #[allow(deprecated)]
    let provider = CryptoProvider {
        cipher_suites: vec![ring::cipher_suite::TLS13_AES_128_GCM_SHA256],
        // One small key share keeps each side's first flight in one packet.
        kx_groups: vec![ring::kx_group::X25519],
        ..ring::default_provider()
    };
    Arc::new(provider)
}

/// [`Credentials`] in the form that handshakes use.
#[derive(Debug)]
pub(crate) struct Identity {
    provider: Arc<CryptoProvider>,
    proof: Arc<SingleCertAndKey>,
    authority: AuthorityId,
    verifier: Verifier,
    pub(crate) wire_versions: Vec<Vec<u8>>,
}

impl Identity {
    pub(crate) fn new(credentials: Credentials) -> Self {
        let chain = vec![credentials.certificate.bytes().to_vec().into()];
        let signer = Arc::new(NodeSigner(credentials.key));
        Self {
            provider: provider(),
            proof: Arc::new(CertifiedKey::new(chain, signer).into()),
            authority: credentials.certificate.authority(),
            verifier: Verifier::new(credentials.authorities),
            wire_versions: WIRE_VERSIONS.iter().map(|name| name.to_vec()).collect(),
        }
    }
}

#[derive(Clone, Debug)]
struct NodeSigner(NodeKey);

impl SigningKey for NodeSigner {
    fn choose_scheme(&self, offered: &[SignatureScheme]) -> Option<Box<dyn Signer>> {
        let usable = offered.contains(&SignatureScheme::ED25519);
        usable.then(|| Box::new(self.clone()) as _)
    }

    fn algorithm(&self) -> SignatureAlgorithm {
        SignatureAlgorithm::ED25519
    }
}

impl Signer for NodeSigner {
    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, Error> {
        Ok(self.0.sign_handshake(message).to_vec())
    }

    fn scheme(&self) -> SignatureScheme {
        SignatureScheme::ED25519
    }
}

/// Judges the peer of one handshake.
#[derive(Debug)]
pub(crate) struct PeerVerifier {
    identity: Arc<Identity>,
    expected: Option<NodeId>,
    takes_visits: bool,
    /// The certificate that the peer showed, which anybody could have copied.
    shown: OnceLock<Certificate>,
    /// Set at the first refusal, or once the peer has proved that it holds the key.
    verdict: OnceLock<Result<Certificate, LinkError>>,
}

impl PeerVerifier {
    pub(crate) fn new(identity: Arc<Identity>, expected: Option<NodeId>) -> Arc<Self> {
        Self::create(identity, expected, false)
    }

    /// For a caller, who may also be a visitor if `takes_visits`.
    pub(crate) fn of_caller(identity: Arc<Identity>, takes_visits: bool) -> Arc<Self> {
        Self::create(identity, None, takes_visits)
    }

    fn create(identity: Arc<Identity>, expected: Option<NodeId>, takes_visits: bool) -> Arc<Self> {
        Arc::new(Self {
            identity,
            expected,
            takes_visits,
            shown: OnceLock::new(),
            verdict: OnceLock::new(),
        })
    }

    pub(crate) fn verdict(&self) -> Option<Result<Certificate, LinkError>> {
        self.verdict.get().cloned()
    }

    pub(crate) fn client_config(self: &Arc<Self>) -> Arc<QuicClientConfig> {
        let identity = &self.identity;
        let mut config = rustls::ClientConfig::builder_with_provider(identity.provider.clone())
            .with_protocol_versions(&[&TLS13])
            .expect(SUITES_FIT)
            .dangerous()
            .with_custom_certificate_verifier(self.clone())
            .with_client_cert_resolver(identity.proof.clone());
        config.alpn_protocols = identity.wire_versions.clone();
        config.enable_sni = false;
        // A resumed session would skip the checks of expiry and authority.
        config.resumption = Resumption::disabled();
        Arc::new(config.try_into().expect(SUITES_FIT))
    }

    pub(crate) fn server_config(self: &Arc<Self>) -> Arc<QuicServerConfig> {
        let identity = &self.identity;
        let mut config = rustls::ServerConfig::builder_with_provider(identity.provider.clone())
            .with_protocol_versions(&[&TLS13])
            .expect(SUITES_FIT)
            .with_client_cert_verifier(self.clone())
            .with_cert_resolver(identity.proof.clone());
        config.alpn_protocols = identity.wire_versions.clone();
        config
            .alpn_protocols
            .extend(self.takes_visits.then(|| VISIT_ALPN.to_vec()));
        config.session_storage = Arc::new(NoServerSessionStorage {});
        config.send_tls13_tickets = 0;
        Arc::new(config.try_into().expect(SUITES_FIT))
    }

    /// Later entries of the chain are ignored, which leaves them free for later releases.
    fn check_certificate(&self, bytes: &[u8], now: UnixTime) -> Result<(), Error> {
        let certificate = self.judge(bytes, now).map_err(|error| self.refuse(error))?;
        self.shown.get_or_init(|| certificate);
        Ok(())
    }

    fn judge(&self, bytes: &[u8], now: UnixTime) -> Result<Certificate, LinkError> {
        let certificate = match self.identity.verifier.certificate(bytes) {
            Ok(certificate) => certificate,
            Err(VerifyError::UnknownAuthority(theirs)) => {
                let ours = self.identity.authority;
                return Err(LinkError::ForeignAuthority { theirs, ours });
            }
            Err(other) => return Err(LinkError::BadCertificate(other)),
        };
        let found = certificate.node();
        if let Some(expected) = self.expected.filter(|&expected| expected != found) {
            return Err(LinkError::WrongKey { expected, found });
        }
        let current = certificate.check_time(now.as_secs());
        current.map_err(LinkError::OutOfDate)?;
        Ok(certificate)
    }

    fn check_proof(
        &self,
        transcript: &[u8],
        proof: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let proven = self.shown.get().filter(|certificate| {
            let node = certificate.node();
            proof.scheme == SignatureScheme::ED25519
                && node.verify_handshake(transcript, proof.signature())
        });
        let certificate = proven.ok_or_else(|| self.refuse(LinkError::KeyNotHeld))?;
        self.verdict.get_or_init(|| Ok(certificate.clone()));
        Ok(HandshakeSignatureValid::assertion())
    }

    /// Records the reason, and picks the alert that the peer reads back as an `Objection`.
    fn refuse(&self, error: LinkError) -> Error {
        let alert = match error {
            LinkError::ForeignAuthority { .. } => CertificateError::UnknownIssuer,
            LinkError::OutOfDate(_) => CertificateError::Expired,
            LinkError::WrongKey { .. } => CertificateError::ApplicationVerificationFailure,
            _ => CertificateError::BadEncoding,
        };
        self.verdict.get_or_init(|| Err(error));
        alert.into()
    }
}

impl ServerCertVerifier for PeerVerifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        _rest_of_chain: &[CertificateDer<'_>],
        _server_name: &ServerName<'_>,
        _ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.check_certificate(certificate, now)?;
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        Err(PeerIncompatible::Tls13RequiredForQuic.into())
    }

    fn verify_tls13_signature(
        &self,
        transcript: &[u8],
        _: &CertificateDer<'_>,
        proof: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.check_proof(transcript, proof)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        vec![SignatureScheme::ED25519]
    }
}

impl ClientCertVerifier for PeerVerifier {
    /// A caller with no certificate gets no verdict, and so never a link.
    fn client_auth_mandatory(&self) -> bool {
        !self.takes_visits
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        certificate: &CertificateDer<'_>,
        _rest_of_chain: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.check_certificate(certificate, now)?;
        Ok(ClientCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        Err(PeerIncompatible::Tls13RequiredForQuic.into())
    }

    fn verify_tls13_signature(
        &self,
        transcript: &[u8],
        _: &CertificateDer<'_>,
        proof: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.check_proof(transcript, proof)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        vec![SignatureScheme::ED25519]
    }
}
