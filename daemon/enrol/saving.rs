//! Writes what the issuer granted where the node will find it at its next start.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use peerlot_identity::Authority;

use super::files;
use super::wire::Grant;
use crate::settings::Settings;

pub fn authorities_pem(authorities: &[Authority]) -> String {
    authorities.iter().map(Authority::to_pem).collect()
}

pub fn bundle(grant: &Grant) -> String {
    grant.certificate.to_pem() + &authorities_pem(&grant.authorities)
}

/// Replaces the node's own files. Where those are read-only, as a mounted secret is, the state
/// folder takes the grant.
pub fn save(settings: &Settings, grant: &Grant) -> Result<()> {
    let renewed = settings.renewed_certificate();
    match replace_files(settings, grant) {
        Ok(()) => files::remove(&renewed),
        Err(error) => files::replace(&renewed, &bundle(grant))
            .with_context(|| format!("the new certificate is in use, but not saved: {error:#}")),
    }
}

/// At every moment the trusted authorities include that of the certificate on disk.
pub fn replace_files(settings: &Settings, grant: &Grant) -> Result<()> {
    let authority_file = settings.authority_file();
    let mut listed = match files::exists(&authority_file)? {
        true => files::read(&authority_file, |text| Ok(Authority::from_pem(text)?))?,
        // The node then trusts those that come with its certificate.
        false if settings.authority.is_none() => {
            return replace(&settings.certificate, &bundle(grant));
        }
        false => Vec::new(),
    };
    let new = Vec::from_iter(
        grant
            .authorities
            .iter()
            .filter(|it| !listed.contains(it))
            .cloned(),
    );
    if authority_file != settings.certificate && !new.is_empty() {
        listed.extend(new);
        replace(&authority_file, &authorities_pem(&listed))?;
    }
    replace(&settings.certificate, &bundle(grant))?;
    if authority_file != settings.certificate && listed != grant.authorities {
        replace(&authority_file, &authorities_pem(&grant.authorities))?;
    }
    Ok(())
}

fn replace(path: &Path, text: &str) -> Result<()> {
    ensure!(
        !path.exists() || files::holds_no_key(path),
        "{} holds a key too, and is never overwritten",
        path.display()
    );
    // A link stays a link.
    files::replace(&fs::canonicalize(path).unwrap_or(path.to_owned()), text)
}
