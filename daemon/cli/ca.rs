//! `peerlot ca`: what is done with the authority's key.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use peerlot_identity::{Authority, Certificate, NodeId, Tags, Timestamp};

use super::arguments::{CERTIFICATE_VALIDITY, collect_tags, parse_name, parse_tag, parse_validity};
use super::connect::Daemon;
use super::output::{plain, print, remark, tag_list};
use super::{block_on, certificates, rotate};
use crate::clock::unix_now;
use crate::enrol::authority::{AuthorityFolder, KEY_FILE, read_revocation};
use crate::enrol::files::{self, Draft};
use crate::enrol::issuer::list_certificates;
use crate::enrol::ledger::Ledger;
use crate::enrol::register::Register;
use crate::quoting::shell_word;
use crate::settings::{CONFIG_FILE, Settings};

#[derive(clap::Subcommand)]
pub enum Command {
    /// List each node's latest certificate
    List(ListArgs),
    /// Make an offline authority
    Init(InitArgs),
    /// Sign a certificate for a node's id, or renew one
    Issue(IssueArgs),
    /// Bar a node's key from the cluster for good
    ///
    /// On the issuer's host it takes only the node's name. With an offline authority, --dir signs a
    /// revocation, and giving that file to this command hands it to the daemon on any host.
    Revoke(RevokeArgs),
    /// Have the issuer move the cluster to a new authority
    Rotate(rotate::Args),
}

/// Where the authority is: in a folder, or with the daemon that is the issuer.
#[derive(clap::Args)]
struct Place {
    /// The authority's folder, or the issuer's own
    #[arg(long, visible_alias = "ca", value_name = "CA")]
    dir: Option<PathBuf>,
    /// The daemon's API socket [env: PEERLOT_SOCKET] [default: /run/peerlot/api.sock]
    #[arg(long, value_name = "PATH")]
    socket: Option<PathBuf>,
    /// Take the socket from this settings file [env: PEERLOT_CONFIG]
    #[arg(long, value_name = "FILE", conflicts_with = "socket")]
    config: Option<PathBuf>,
}

impl Place {
    fn daemon(&self) -> Daemon {
        Daemon::new(self.socket.clone(), self.config.clone())
    }
}

#[derive(clap::Args)]
pub struct ListArgs {
    /// Print a JSON array
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    place: Place,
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
    /// The id that `keygen` printed; to renew, also a node's name, short id or certificate file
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
    /// Revoke the keys that had this name, and keep their fixed tags; the new node spreads that
    #[arg(long, requires = "name")]
    replace: bool,
    /// How long the certificate lasts
    #[arg(long, value_name = "DURATION", default_value = CERTIFICATE_VALIDITY, value_parser = parse_validity)]
    valid_for: u64,
    /// Write to this file, which may hold the node's old certificate [default: standard output]
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
}

#[derive(clap::Args)]
pub struct RevokeArgs {
    /// A node's name, id, short id or certificate file; or a revocation file to hand over
    node: String,
    #[command(flatten)]
    place: Place,
}

pub fn run(command: Command) -> Result<()> {
    match command {
        Command::Init(args) => init(args),
        Command::Issue(args) => issue(args),
        Command::List(args) => list(args),
        Command::Revoke(args) => revoke(args),
        Command::Rotate(args) => block_on(rotate::run(args)),
    }
}

/// Opens an authority's folder, given as itself or as its issuer's folder.
pub fn open(dir: &Path) -> Result<AuthorityFolder> {
    let config = dir.join(CONFIG_FILE);
    if !dir.join(KEY_FILE).exists()
        && config.exists()
        && let Some(folder) = Settings::load(&config)?.ca_dir
    {
        return AuthorityFolder::open(&folder);
    }
    AuthorityFolder::open(dir)
}

/// Finds a node by its id, a certificate file, its name or a short id, with its latest certificate.
fn find(ca: &AuthorityFolder, wanted: &str) -> Result<(NodeId, Option<Certificate>)> {
    let (id, given) = if let Ok(id) = wanted.parse() {
        (id, None)
    } else if Path::new(wanted).is_file() {
        let certificate = ca.read_certificate(wanted.as_ref())?;
        (certificate.node(), Some(certificate))
    } else {
        (Register::read(ca)?.search(wanted)?, None)
    };
    // Our own record comes first, or an old certificate could bring back its old tags.
    let path = ca.issued_file(id);
    let recorded = path.exists().then(|| ca.read_certificate(&path));
    Ok((id, recorded.transpose()?.or(given)))
}

fn list(args: ListArgs) -> Result<()> {
    let all = match &args.place.dir {
        Some(dir) => {
            let ca = open(dir)?;
            let register = Register::read(&ca)?;
            register
                .damaged
                .iter()
                .for_each(|error| remark(&format!("warning: {error}")));
            list_certificates(&register, &Ledger::open(ca.path())?, unix_now())
        }
        None => block_on(async { Ok(args.place.daemon().connect().await?.certificates().await?) })
            .context("with no --dir for the authority's folder, this asks the issuer")?,
    };
    certificates::print_all(&all, args.json)
}

fn init(args: InitArgs) -> Result<()> {
    if args.if_missing && args.dir.join(KEY_FILE).exists() {
        let id = AuthorityFolder::open(&args.dir)?.authority.id();
        return print(&format!("Kept authority {id}."));
    }
    let mut draft = Draft::default();
    let authority = AuthorityFolder::create(&mut draft, &args.dir, args.valid_for)?;
    draft.keep();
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
    let ca = open(&args.dir)?;
    let (id, previous) = find(&ca, &args.node)?;
    let name = args
        .name
        .or(previous.as_ref().map(|it| it.name().to_owned()));
    let name = name.context("this authority has not named that node before; add --name NAME")?;
    // A renewal takes no name from anyone, and need not read every record.
    let register = match args.replace || previous.is_none() {
        true => Register::read(&ca)?,
        false => Register::default(),
    };
    let mut namesakes = Vec::from_iter(
        register
            .certificates()
            .filter(|it| it.name() == name && it.node() != id),
    );
    namesakes.sort_by_key(|it| it.not_before());
    let replaced = if args.replace { &namesakes[..] } else { &[] };
    ensure!(
        !args.replace || !replaced.is_empty(),
        "no other key has the name {name:?}, so there is none to replace"
    );
    let tags = match previous.as_ref().or(replaced.last().copied()) {
        Some(previous) if args.tags.is_empty() && !args.no_tags => kept_tags(&ca, previous)?,
        _ => collect_tags(args.tags),
    };
    let certificate = ca.issue(id, name, tags, args.valid_for)?;
    if let Some(path) = &args.out {
        check_output(&ca, path, &certificate, args.replace)?;
    }

    let mut bundle = ca.bundle(&certificate);
    for old in replaced {
        bundle += &read_revocation(&ca.revoke(old.node())?)?.to_pem();
    }
    match &args.out {
        Some(path) => files::replace(path, &bundle)?,
        None => print(bundle.trim_end())?,
    }
    record(&ca, &certificate);

    let (name, end) = (certificate.name(), Timestamp(certificate.not_after()));
    remark(&format!(
        "Issued a certificate to {name} ({}), valid until {end}.",
        id.short()
    ));
    if !certificate.tags().is_empty() {
        remark(&format!("It fixes: {}", tag_list(certificate.tags())));
    }
    for old in namesakes
        .iter()
        .map(|it| it.node())
        .filter(|it| !register.revoked().contains(it))
    {
        remark(&match args.replace {
            true => format!(
                "Revoked {}. The new node tells the cluster when it starts.",
                old.short()
            ),
            false => format!(
                "note: the key {} has this name too; --replace would revoke it",
                old.short()
            ),
        });
    }
    remark(match previous {
        None => "Next, save it as node.cert beside the node's key, and start the node.",
        Some(_) if ca.has_running_issuer() => {
            "A node that renews fetches it within the hour, or at its next reload."
        }
        Some(_) => "Next, save it over the node's node.cert, and reload the node with SIGHUP.",
    });
    Ok(())
}

/// Only this node's old certificate is overwritten, or that of the node that it replaces.
fn check_output(ca: &AuthorityFolder, path: &Path, new: &Certificate, replace: bool) -> Result<()> {
    if path.symlink_metadata().is_err() {
        return files::check_writable(&[path]);
    }
    let shown = path.display();
    match ca
        .read_certificate(path)
        .ok()
        .filter(|_| files::holds_no_key(path))
    {
        Some(old) if old.node() == new.node() => Ok(()),
        Some(old) if old.name() == new.name() => {
            let is_revoked = ca.revocation_file(old.node()).exists();
            ensure!(
                replace || is_revoked,
                "{shown} is the certificate of another key with this name, {}, so it is not \
                 overwritten. If that host was rebuilt, add --replace",
                old.node().short()
            );
            Ok(())
        }
        _ => bail!(
            "{shown} exists and is not just a certificate of this node, so it is not overwritten"
        ),
    }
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
    let mut daemon = args.place.daemon();
    let file = Path::new(&args.node);
    // Handing a file over needs no authority, and then --dir can name any node's folder.
    let dir = match args.place.dir {
        Some(dir) if read_revocation(file).is_ok() && dir.join(CONFIG_FILE).exists() => {
            daemon = Daemon::in_config(dir.join(CONFIG_FILE));
            None
        }
        dir => dir,
    };
    let Some(dir) = dir else {
        return match file.is_file() {
            true => hand_over(file, &daemon),
            false => ask_issuer_to_revoke(&args.node, &daemon),
        };
    };
    let ca = open(&dir)?;
    let (id, certificate) = find(&ca, &args.node)?;
    let file = ca.revoke(id)?;
    let who = match &certificate {
        Some(certificate) => format!("{} ({})", certificate.name(), id.short()),
        None => format!("{}, a key that it has no record of", id.short()),
    };
    print(&plain(&format!(
        "The authority has signed a revocation of {who}."
    )))?;

    let by_hand = format!(
        "It takes effect once a daemon has it. Copy the file to any node, and run there:\n  \
         peerlot ca revoke {}",
        shell_word(&file)
    );
    if daemon.named_socket()?.is_none() {
        return print(if ca.has_running_issuer() {
            "The issuer is spreading it."
        } else {
            &by_hand
        });
    }
    hand_over(&file, &daemon).or_else(|error| print(&by_hand).and(Err(error)))
}

fn ask_issuer_to_revoke(node: &str, daemon: &Daemon) -> Result<()> {
    let outcome = block_on(async { Ok(daemon.connect().await?.revoke_node(node).await?) });
    let revoked = outcome.map_err(|error| match error.downcast_ref() {
        Some(peerlot_client::Error::InvalidRequest(_)) => error,
        _ => error.context(format!(
            "{node:?} is not a revocation file; to sign one, add --dir with the authority's folder, or ask the issuer"
        )),
    })?;
    let who = certificates::label(&revoked);
    print(&plain(&format!(
        "The issuer has revoked {who}, and is spreading that."
    )))
}

/// The daemon decides whether to trust the file.
fn hand_over(file: &Path, daemon: &Daemon) -> Result<()> {
    let revocation = read_revocation(file)?;
    block_on(async {
        let client = daemon.connect().await?;
        Ok(client.revoke(revocation.bytes().to_vec()).await?)
    })?;
    let node = revocation.node().short();
    print(&format!(
        "The daemon has the revocation of {node}, and is spreading it."
    ))
}
