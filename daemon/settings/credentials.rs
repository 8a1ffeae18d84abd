//! Reading the node's key, its certificate and the authorities that it trusts.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use peerlot_identity::{
    Authority, Certificate, NodeKey, PemError, Revocation, Verifier, VerifyError,
};
use peerlot_transport::Credentials;

use super::{AUTHORITY_FILE, Settings, read_text};

/// Reads the three files and checks that they belong together. It does not check the time,
/// because a daemon whose clock is wrong at boot must start, and recover once it is set.
pub fn load_credentials(settings: &Settings) -> Result<Credentials> {
    let key = read_key(settings)?;
    let path = &settings.certificate;
    if is_missing(path) {
        bail!(
            "this node has no certificate yet: {} does not exist. Where the authority is, run\n  \
             peerlot ca issue --dir CA --name NAME --out NAME.cert {}\n\
             and copy NAME.cert to that path; or run `peerlot init` with a token",
            path.display(),
            key.id(),
        );
    }
    let text = read_text(path).with_context(|| cannot_use(path, "certificate"))?;
    let (authorities, authority_file) = read_authorities(settings, &text)?;

    let verifier = Verifier::new(authorities.clone());
    let certificate = Certificate::from_pem(&text, &verifier).map_err(|error| match error {
        PemError::Refused {
            reason: VerifyError::UnknownAuthority(issuer),
            ..
        } => {
            let trusted = Vec::from_iter(authorities.iter().map(|it| it.id().to_string()));
            anyhow!(
                "it was issued by authority {issuer}, but {} holds only {}. One of the two files \
                 is from another cluster, or a new authority has yet to be added there",
                authority_file.display(),
                trusted.join(" and "),
            )
        }
        other => other.into(),
    });
    let certificate = certificate.with_context(|| cannot_use(path, "certificate"))?;
    ensure!(
        certificate.node() == key.id(),
        "{}: it was issued for another key, that of {} ({}), and {} holds the key {}",
        cannot_use(path, "certificate"),
        certificate.name(),
        certificate.node().short(),
        settings.key.display(),
        key.id(),
    );
    let (certificate, authorities) = match read_renewed(settings, &certificate) {
        // An operator who has changed the trusted authorities since then has the last word.
        Some((renewed, _))
            if is_newer(&authority_file, &settings.renewed_certificate())
                && verifier.certificate(renewed.bytes()).is_ok() =>
        {
            (renewed, authorities)
        }
        Some(renewed) => renewed,
        None => (certificate, authorities),
    };
    Ok(Credentials {
        key,
        certificate,
        authorities,
    })
}

/// What the daemon put in its state folder, unless an operator has installed a later certificate.
fn read_renewed(
    settings: &Settings,
    installed: &Certificate,
) -> Option<(Certificate, Vec<Authority>)> {
    let text = read_text(&settings.renewed_certificate()).ok()?;
    let authorities = Authority::from_pem(&text).ok()?;
    let renewed = Certificate::from_pem(&text, &Verifier::new(authorities.clone())).ok()?;
    let is_later =
        renewed.node() == installed.node() && renewed.not_before() >= installed.not_before();
    is_later.then_some((renewed, authorities))
}

fn is_newer(path: &Path, other: &Path) -> bool {
    let modified = |path: &Path| path.metadata().and_then(|it| it.modified()).ok();
    modified(path) > modified(other)
}

/// Those of the keys that this node replaces, which `ca issue --replace` puts in its certificate file.
pub fn bundled_revocations(settings: &Settings, authorities: &[Authority]) -> Vec<Revocation> {
    let text = read_text(&settings.certificate).unwrap_or_default();
    Revocation::all_from_pem(&text, &Verifier::new(authorities.to_vec()))
}

fn read_key(settings: &Settings) -> Result<NodeKey> {
    let path = &settings.key;
    if is_missing(path) {
        bail!(
            "this node is not enrolled: its key {} does not exist. Run one of\n  \
             peerlot init --dir {dir} --token TOKEN\n  \
             peerlot init --dir {dir} --new-cluster\n  \
             peerlot keygen --dir {dir}",
            path.display(),
            dir = settings.file.parent().unwrap_or(path).display(),
        );
    }
    let text = read_text(path).with_context(|| cannot_use(path, "key"))?;
    NodeKey::from_pem(&text).with_context(|| cannot_use(path, "key"))
}

/// With no authority file, a node trusts the issuer that came with its certificate. It must trust
/// that one in any case, and enrolment then has a single file to copy.
fn read_authorities(settings: &Settings, certificate: &str) -> Result<(Vec<Authority>, PathBuf)> {
    let usual = settings.file.with_file_name(AUTHORITY_FILE);
    if settings.authority.is_none() && is_missing(&usual) {
        let path = &settings.certificate;
        // A file that is no certificate at all is the more useful complaint.
        match Certificate::from_pem(certificate, &Verifier::new(Vec::new())) {
            Ok(_) | Err(PemError::Refused { .. }) => {}
            Err(error) => return Err(error).context(cannot_use(path, "certificate")),
        }
        let bundled = Authority::from_pem(certificate).with_context(|| {
            let (usual, path) = (usual.display(), path.display());
            format!("{usual} does not exist, and {path} has no authority to trust in its place")
        })?;
        return Ok((bundled, path.clone()));
    }
    let path = settings.authority.clone().unwrap_or(usual);
    let text = read_text(&path).with_context(|| cannot_use(&path, "authority"))?;
    let authorities = Authority::from_pem(&text).with_context(|| cannot_use(&path, "authority"))?;
    Ok((authorities, path))
}

/// A file that we may not look at is not missing, and reading it gives the better message.
fn is_missing(path: &Path) -> bool {
    matches!(path.try_exists(), Ok(false))
}

fn cannot_use(path: &Path, setting: &str) -> String {
    format!("cannot use {} as this node's {setting}", path.display())
}
