//! An authority's certificates, as tables and JSON.

use anyhow::Result;
use peerlot_client::Tags;
use peerlot_client::proto::{CertificateState, IssuedCertificate};
use peerlot_identity::Timestamp;
use serde::Serialize;

use super::output::{print, print_json, short_id, table, tag_list};

#[derive(Serialize)]
pub struct CertificateJson<'a> {
    id: &'a str,
    name: &'a str,
    state: &'static str,
    issued: u64,
    expires: u64,
    authority: &'a str,
    tags: &'a Tags,
    token: Option<&'a str>,
}

impl<'a> From<&'a IssuedCertificate> for CertificateJson<'a> {
    fn from(certificate: &'a IssuedCertificate) -> Self {
        Self {
            id: &certificate.id,
            name: &certificate.name,
            state: match certificate.state() {
                CertificateState::Valid => "valid",
                CertificateState::Expired => "expired",
                CertificateState::Revoked => "revoked",
                CertificateState::Unspecified => "unknown",
            },
            issued: certificate.issued,
            expires: certificate.expires,
            authority: &certificate.authority,
            tags: &certificate.tags,
            token: Some(&certificate.token[..]).filter(|it| !it.is_empty()),
        }
    }
}

pub fn label(certificate: &IssuedCertificate) -> String {
    match (&certificate.name[..], short_id(&certificate.id)) {
        ("", id) => format!("{id}, a key that the authority has no record of"),
        (name, id) => format!("{name} ({id})"),
    }
}

pub fn print_all(certificates: &[IssuedCertificate], json: bool) -> Result<()> {
    let all = Vec::from_iter(certificates.iter().map(CertificateJson::from));
    if json {
        return print_json(&all);
    }
    let date = |time| match time {
        0 => String::new(),
        time => Timestamp(time).to_string(),
    };
    let row = |it: &CertificateJson| {
        [
            short_id(it.id).to_owned(),
            it.name.to_owned(),
            it.state.to_owned(),
            date(it.issued),
            date(it.expires),
            it.token.unwrap_or_default().to_owned(),
            tag_list(it.tags),
        ]
    };
    let heading = ["ID", "NAME", "STATE", "ISSUED", "EXPIRES", "TOKEN", "TAGS"].map(String::from);
    print(&table([heading].into_iter().chain(all.iter().map(row))))
}
