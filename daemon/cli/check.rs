//! `peerlot check`: would the daemon start with these files, and as whom?

use std::fs;
use std::os::unix::fs::MetadataExt;

use anyhow::{Context, Result, bail, ensure};
use peerlot_identity::{Authority, SERVICES_TAG, Timestamp};

use super::connect::SettingsFile;
use super::output::{print, remark, span, table, tag_list};
use crate::api::expiry_notice;
use crate::clock::unix_now;
use crate::enrol::issuer;
use crate::services::Check;
use crate::settings::{Settings, advertise, load_credentials};

/// Binds nothing, sends nothing and writes nothing, so it is safe beside a running daemon.
pub fn run(file: SettingsFile) -> Result<()> {
    let settings = Settings::load(&file.path())?;
    let credentials = load_credentials(&settings)?;
    let (certificate, now) = (&credentials.certificate, unix_now());
    certificate
        .check_time(now)
        .with_context(|| format!("the certificate {}", settings.certificate.display()))?;
    let addresses = advertise::choose(&settings, settings.listen)?;
    let state_dir = settings.state_dir.display();
    ensure!(
        settings.state_dir.is_dir() || !settings.state_dir.exists(),
        "state_dir: {state_dir} is not a folder"
    );

    let mut services = Vec::new();
    for (name, service) in &settings.services {
        if let Some(Err(problem)) = service.check.as_ref().map(Check::ensure_local_blocking) {
            bail!("services.{name}: check: {problem}");
        }
        services.push(format!("{name}:{}", service.port));
    }

    let renewal = match &settings.ca_dir {
        Some(folder) => {
            issuer::check_folder(folder, &credentials.authorities).context("ca_dir")?;
            format!("this node is the issuer, with {}", folder.display())
        }
        None if settings.renew_from.is_empty() => "by hand".to_owned(),
        None => format!("from {}", list(&settings.renew_from)),
    };

    let until = |end: u64| match end.checked_sub(now) {
        Some(left) => format!("until {} ({} left)", Timestamp(end), span(left)),
        None => format!("expired at {}", Timestamp(end)),
    };
    let authority = |it: &Authority| format!("{}, {}", it.id(), until(it.not_after()));
    let mut tags = settings.tags.clone();
    tags.extend(certificate.tags().clone());
    let mut rows = vec![
        ("name", certificate.name().to_owned()),
        ("id", certificate.node().to_string()),
        ("certificate", until(certificate.not_after())),
    ];
    let authorities = credentials.authorities.iter();
    rows.extend(authorities.map(|it| ("authority", authority(it))));
    rows.extend([
        ("listen", settings.listen.to_string()),
        ("advertise", list(&addresses)),
        ("seeds", list(&settings.seeds)),
        ("renewal", renewal),
        ("tags", tag_list(&tags)),
        ("services", list(&services)),
        ("state", state_dir.to_string()),
        ("socket", settings.api.socket.display().to_string()),
    ]);
    rows.extend(settings.dns.listen.map(|it| ("dns", it.to_string())));
    let row = |(label, value): (&str, String)| match value.is_empty() {
        true => [label.to_owned(), "none".to_owned()],
        false => [label.to_owned(), value],
    };
    print(&table(rows.into_iter().map(row)))?;

    if certificate.not_after() - now
        <= expiry_notice(certificate.not_before(), certificate.not_after())
    {
        remark(match settings.renews() {
            true => "warning: the certificate expires soon; the running node renews it",
            false => "warning: the certificate expires soon; renew it with `peerlot ca issue`",
        });
    }
    // The group may be the service's own, so only everybody else counts.
    if fs::metadata(&settings.key).is_ok_and(|file| file.mode() & 0o007 != 0) {
        let key = settings.key.display();
        remark(&format!(
            "warning: every user can read the key {key}; give it mode 0600"
        ));
    }
    for (key, fixed) in certificate.tags() {
        if settings.tags.get(key).is_some_and(|own| own != fixed) {
            remark(&format!(
                "warning: the certificate fixes {key}={fixed}, so tags.{key} has no effect"
            ));
        }
    }
    for name in settings.services.keys() {
        if !certificate.allows_service(name) {
            remark(&format!(
                "warning: the certificate's tag {SERVICES_TAG} does not list {name}, so it is not offered"
            ));
        }
    }
    for warning in &settings.warnings {
        remark(&format!("warning: {warning}"));
    }
    print(match settings.warnings.is_empty() {
        true => "The settings, key and certificate are valid.",
        false => "The settings, key and certificate are valid, but see the warnings.",
    })
}

fn list(items: &[impl ToString]) -> String {
    Vec::from_iter(items.iter().map(ToString::to_string)).join(", ")
}
