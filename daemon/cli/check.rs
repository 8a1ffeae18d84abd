//! `peerlot check`: would the daemon start with these files, and as whom?

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use peerlot_identity::{Authority, Timestamp};

use super::output::{print, remark, span, table, tag_list};
use crate::api::expiry_notice;
use crate::enrol::now;
use crate::settings::{DEFAULT_CONFIG, Settings, advertise, load_credentials};

#[derive(clap::Args)]
pub struct Args {
    /// The settings file
    #[arg(long, value_name = "FILE", env = "PEERLOT_CONFIG", default_value = DEFAULT_CONFIG)]
    config: PathBuf,
}

/// Binds nothing, sends nothing and writes nothing, so it is safe beside a running daemon.
pub fn run(args: Args) -> Result<()> {
    let settings = Settings::load(&args.config)?;
    let credentials = load_credentials(&settings)?;
    let (certificate, now) = (&credentials.certificate, now()?);
    certificate
        .check_time(now)
        .with_context(|| format!("the certificate {}", settings.certificate.display()))?;
    let addresses = advertise::choose(&settings, settings.listen)?;
    let state_dir = settings.state_dir.display();
    ensure!(
        settings.state_dir.is_dir() || !settings.state_dir.exists(),
        "state_dir: {state_dir} is not a folder"
    );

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
        ("tags", tag_list(&tags)),
        ("state", state_dir.to_string()),
        ("socket", settings.api.socket.display().to_string()),
    ]);
    let row = |(label, value): (&str, String)| match value.is_empty() {
        true => [label.to_owned(), "none".to_owned()],
        false => [label.to_owned(), value],
    };
    print(&table(rows.into_iter().map(row)))?;

    if certificate.not_after() - now
        <= expiry_notice(certificate.not_before(), certificate.not_after())
    {
        remark("warning: the certificate expires soon; renew it with `peerlot ca issue`");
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
