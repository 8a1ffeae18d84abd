//! `peerlot ca`: what is done with the authority's key.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use peerlot_identity::{Authority, Certificate, Revocation, Tags, Timestamp, Verifier};

use super::arguments::{CERTIFICATE_VALIDITY, collect_tags, parse_name, parse_tag, parse_validity};
use super::block_on;
use super::connect::Daemon;
use super::output::{print, remark, tag_list};
use crate::enrol::authority::{AuthorityFolder, KEY_FILE};
use crate::enrol::files;
use crate::quoting::shell_word;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make a cluster authority
    Init(InitArgs),
    /// Sign a certificate for a node's id, or renew one
    Issue(IssueArgs),
    /// Bar a node's key from the cluster for good
    ///
    /// With --dir this signs a revocation, and hands it to a daemon if one is named. Without, it
    /// hands a revocation file to the daemon on this host.
    Revoke(RevokeArgs),
}

#[derive(clap::Args)]
pub struct InitArgs {
    /// The folder to make it in
    #[arg(long, value_name = "CA")]
    dir: PathBuf,
    /// How long it lasts; no certificate outlasts it
    #[arg(long, value_name = "DURATION", default_value = "10years", value_parser = parse_validity)]
    valid_for: u64,
    /// Succeed, and change nothing, if the folder holds an authority already
    #[arg(long)]
    if_missing: bool,
}

#[derive(clap::Args)]
pub struct IssueArgs {
    /// The id that `keygen` printed; to renew, also a node's name or certificate file
    node: String,
    /// The authority's folder
    #[arg(long, visible_alias = "ca", value_name = "CA")]
    dir: PathBuf,
    /// The node's name [default: the name it had]
    #[arg(long, value_parser = parse_name)]
    name: Option<String>,
    /// Fix a tag, which overrides the node's own [default: the fixed tags it had]
    #[arg(long = "tag", value_name = "KEY=VALUE", value_parser = parse_tag)]
    tags: Vec<(String, String)>,
    /// Drop the fixed tags that it had
    #[arg(long, conflicts_with = "tags")]
    no_tags: bool,
    /// How long the certificate lasts
    #[arg(long, value_name = "DURATION", default_value = CERTIFICATE_VALIDITY, value_parser = parse_validity)]
    valid_for: u64,
    /// Write to this file, which may hold the node's old certificate [default: standard output]
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
}

#[derive(clap::Args)]
pub struct RevokeArgs {
    /// A node's id, name or certificate file; without --dir, a revocation file to hand over
    node: String,
    /// The authority's folder
    #[arg(long, visible_alias = "ca", value_name = "CA")]
    dir: Option<PathBuf>,
    #[command(flatten)]
    daemon: Daemon,
}

pub fn run(command: Command) -> Result<()> {
    match command {
        Command::Init(args) => init(args),
        Command::Issue(args) => issue(args),
        Command::Revoke(args) => revoke(args),
    }
}

fn init(args: InitArgs) -> Result<()> {
    if args.if_missing && args.dir.join(KEY_FILE).exists() {
        let id = AuthorityFolder::open(&args.dir)?.authority.id();
        return print(&format!("Kept authority {id}."));
    }
    let authority = AuthorityFolder::create(&args.dir, args.valid_for)?;
    print(&format!(
        "Made authority {}, valid until {}.\n\
         Whoever can read {} can admit nodes: keep it off them, and back it up.\n\n\
         Next, make a node's folder here:\n  \
         peerlot init --dir NODE --ca {}\n\
         or, so that no private key travels, start on the node with:\n  \
         peerlot keygen",
        authority.id(),
        Timestamp(authority.not_after()),
        args.dir.join(KEY_FILE).display(),
        shell_word(&args.dir),
    ))
}

fn issue(args: IssueArgs) -> Result<()> {
    let ca = AuthorityFolder::open(&args.dir)?;
    let subject = ca.find(&args.node)?;
    let previous = subject.certificate.as_ref();
    let name = args.name.or(previous.map(|it| it.name().to_owned()));
    let name = name.context("this authority has not named that node before; add --name NAME")?;
    let tags = match previous {
        Some(previous) if args.tags.is_empty() && !args.no_tags => kept_tags(&ca, previous)?,
        _ => collect_tags(args.tags),
    };
    let certificate = ca.issue(subject.id, name, tags, args.valid_for)?;

    let bundle = ca.bundle(&certificate);
    match &args.out {
        Some(path) => {
            let same_node = |old: Certificate| old.node() == subject.id;
            ensure!(
                path.symlink_metadata().is_err()
                    || ca.read_certificate(path).is_ok_and(same_node) && holds_no_key(path),
                "{} exists and is not just a certificate of this node, so it is not overwritten",
                path.display()
            );
            files::replace(path, &bundle)?;
        }
        None => print(bundle.trim_end())?,
    }
    record(&ca, &certificate);

    remark(&format!(
        "Issued a certificate to {} ({}), valid until {}.",
        certificate.name(),
        subject.id.short(),
        Timestamp(certificate.not_after()),
    ));
    if !certificate.tags().is_empty() {
        remark(&format!("It fixes: {}", tag_list(certificate.tags())));
    }
    remark(match previous {
        None => "Next, save it as node.cert beside the node's key, and start the node.",
        Some(_) => "Next, save it over the node's node.cert, and reload the node with SIGHUP.",
    });
    Ok(())
}

/// Notes a new certificate. The folder may be read-only, which costs only the look-up by name.
pub fn record(ca: &AuthorityFolder, certificate: &Certificate) {
    if certificate.not_after() == ca.authority.not_after() {
        let last = Timestamp(certificate.not_after());
        remark(&format!(
            "note: the authority expires at {last}, so the certificate ends then too"
        ));
    }
    if let Err(error) = ca.record(certificate) {
        remark(&format!(
            "warning: {} has no record of this node, so renew or revoke it by its certificate \
             file: {error:#}",
            ca.path().display()
        ));
    }
}

/// One file may serve as both key and certificate, and replacing that would lose the key.
fn holds_no_key(path: &Path) -> bool {
    files::read(path, |text| Ok(!text.contains("PRIVATE KEY"))).unwrap_or(false)
}

/// A renewal keeps the fixed tags, but only on our own word: anybody can make an authority and
/// sign for a huge weight with it.
fn kept_tags(ca: &AuthorityFolder, previous: &Certificate) -> Result<Tags> {
    let ours = |it: &Authority| it.id() == previous.authority();
    if !previous.tags().is_empty() && !ca.trusted.iter().any(ours) {
        bail!(
            "that certificate is from another authority, {}, and fixes {}; repeat with --tag \
             those that you vouch for, or add --no-tags",
            previous.authority(),
            tag_list(previous.tags()),
        );
    }
    Ok(previous.tags().clone())
}

fn revoke(args: RevokeArgs) -> Result<()> {
    let Some(dir) = &args.dir else {
        ensure!(
            Path::new(&args.node).is_file(),
            "{:?} is not a revocation file; to sign one, add --dir with the authority's folder",
            args.node
        );
        return hand_over(args.node.as_ref(), &args.daemon);
    };
    let ca = AuthorityFolder::open(dir)?;
    let subject = ca.find(&args.node)?;
    let file = ca.revoke(subject.id)?;
    let who = match &subject.certificate {
        Some(certificate) => format!("{} ({})", certificate.name(), subject.id.short()),
        None => format!("{}, a key that it has no record of", subject.id.short()),
    };
    print(&format!("The authority has signed a revocation of {who}."))?;

    let by_hand = format!(
        "It takes effect once a daemon has it. Copy the file to any node, and run there:\n  \
         peerlot ca revoke {}",
        shell_word(&file)
    );
    if args.daemon.named_socket()?.is_none() {
        return print(&by_hand);
    }
    hand_over(&file, &args.daemon).or_else(|error| print(&by_hand).and(Err(error)))
}

/// The file's own authority shows only that it is intact. The daemon decides whether to trust it.
fn hand_over(file: &Path, daemon: &Daemon) -> Result<()> {
    let revocation = files::read(file, |text| {
        let verifier = Verifier::new(Authority::from_pem(text).unwrap_or_default());
        Ok(Revocation::from_pem(text, &verifier)?)
    })?;
    block_on(async {
        let client = daemon.connect().await?;
        Ok(client.revoke(revocation.bytes().to_vec()).await?)
    })?;
    let node = revocation.node().short();
    print(&format!(
        "The daemon has the revocation of {node}, and is spreading it."
    ))
}
