//! `peerlot init` and `peerlot keygen`: making a node's folder.

use std::net::SocketAddr;
use std::path::{self, Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use peerlot_identity::{Certificate, Timestamp};

use super::arguments::{
    CERTIFICATE_VALIDITY, collect_tags, parse_name, parse_tag, parse_validity, wrong_usage,
};
use super::output::{plain, print, remark};
use super::{block_on, ca};
use crate::enrol::authority::{AUTHORITY_LIFE, AuthorityFolder, KEY_FILE};
use crate::enrol::files::Draft;
use crate::enrol::joining::{self, Joining, Patience, Standing, TokenSource};
use crate::enrol::node::{Name, NewNode, Source, Wishes};
use crate::enrol::template::Choices;
use crate::enrol::token::Fingerprint;
use crate::quoting::shell_word;
use crate::settings::dns::Resolver;
use crate::settings::{
    Advertise, CONFIG_FILE, DEFAULT_CONFIG, MAX_SOCKET_PATH, Seed, Settings, advertise,
    parse_listen,
};

/// The flags that both commands have, which are all that `keygen` has.
#[derive(clap::Args)]
pub struct KeygenArgs {
    /// The node's folder
    #[arg(long, value_name = "NODE", default_value = "/etc/peerlot")]
    dir: PathBuf,
    /// The node's name [default: the host's name]
    #[arg(long, value_parser = parse_name)]
    name: Option<String>,
    /// Like --name, but the issuer adds to a name that is taken
    #[arg(long, value_name = "NAME", value_parser = parse_name, conflicts_with = "name")]
    prefer_name: Option<String>,
    /// Take the name that DNS has for the node's address, which under Docker is its container's
    #[arg(long, conflicts_with_all = ["name", "prefer_name"])]
    name_from_dns: bool,
    /// The UDP address for gossip [default: port 7470 of every interface]
    #[arg(long, value_name = "ADDR", value_parser = parse_listen)]
    listen: Option<SocketAddr>,
    /// An address, host name, interface or range at which peers reach the node [default: chosen at start]
    #[arg(long, value_name = "ADDR", value_delimiter = ',')]
    advertise: Vec<Advertise>,
    /// A member to join through, by address or DNS name
    #[arg(long = "seed", value_name = "ADDR", value_delimiter = ',')]
    seeds: Vec<Seed>,
    /// A tag for the node to declare
    #[arg(long = "tag", value_name = "KEY=VALUE", value_parser = parse_tag)]
    tags: Vec<(String, String)>,
}

#[derive(clap::Args)]
pub struct InitArgs {
    /// Make an authority and the first node, which enrols and renews the others
    #[arg(long, group = "way")]
    new_cluster: bool,
    /// Enrol with this token, from `peerlot token create` [env: PEERLOT_TOKEN]
    #[arg(long, group = "way")]
    token: Option<String>,
    /// Enrol with the token in this file [env: PEERLOT_TOKEN_FILE]
    #[arg(long, value_name = "FILE", group = "way")]
    token_file: Option<PathBuf>,
    /// Enrol offline, with the authority in this folder
    #[arg(long, value_name = "CA", group = "way")]
    ca: Option<PathBuf>,
    #[command(flatten)]
    node: KeygenArgs,
    /// Where the issuer is, if not where the token says
    #[arg(long = "issuer", value_name = "ADDR", value_delimiter = ',', conflicts_with_all = ["ca", "new_cluster"])]
    issuers: Vec<Seed>,
    /// With --ca, how long the certificate lasts
    #[arg(long, value_name = "DURATION", requires = "ca", default_value = CERTIFICATE_VALIDITY, value_parser = parse_validity)]
    valid_for: u64,
    /// Then run the daemon. It waits for the issuer, and uses an enrolled folder as it is
    #[arg(long)]
    run: bool,
    /// Then start the systemd service
    #[arg(long, conflicts_with = "run")]
    start: bool,
}

pub fn init(args: InitArgs) -> Result<()> {
    let config = args.node.dir.join(CONFIG_FILE);
    if args.start && !is_packaged(&config) {
        wrong_usage("--start is for the service, whose folder is /etc/peerlot; use --run");
    }
    let has_key = || anyhow::Ok(config.exists() && Settings::load(&config)?.key.exists());
    if args.new_cluster || args.ca.is_some() {
        if !(args.run && has_key()?) {
            match &args.ca {
                Some(ca) => enrol_offline(args.node.wishes()?, ca, args.valid_for)?,
                None => found_cluster(args.node.wishes()?)?,
            }
        }
    } else {
        let flag = args
            .token
            .map(TokenSource::Text)
            .or(args.token_file.map(TokenSource::File));
        let Some(token) = flag.or_else(|| TokenSource::find(&config)) else {
            if args.run && has_key()? {
                return crate::run::run(config, None);
            }
            wrong_usage(
                "give --token TOKEN to join a cluster, --new-cluster to start one, or --ca CA to enrol offline",
            );
        };
        let joining = Joining {
            wishes: args.node.wishes()?,
            token,
            issuers: args.issuers,
        };
        if args.run {
            return crate::run::run(config, Some(joining));
        }
        enrol_by_token(joining)?;
    }

    if args.run {
        return crate::run::run(config, None);
    }
    let mut next = Vec::new();
    match args.start {
        true => start_service()?,
        false => next.push(format!("\nNext, start it:\n  {}", start_command(&config))),
    }
    if args.new_cluster {
        next.push(format!(
            "\nThen make a token for each further node:\n  peerlot token create{}",
            dir_flag(&config)
        ));
    }
    next.iter().try_for_each(|step| print(step))
}

/// `peerlot run`, which needs no `init` where it finds a token.
pub fn run(config: PathBuf) -> Result<()> {
    let joining = TokenSource::find(&config).map(|token| Joining {
        wishes: Wishes {
            config: config.clone(),
            name: Name::of_host(),
            choices: Choices::default(),
        },
        token,
        issuers: Vec::new(),
    });
    crate::run::run(config, joining)
}

fn enrol_offline(wishes: Wishes, ca: &Path, valid_for: u64) -> Result<()> {
    let (config, ca) = (wishes.config.clone(), ca::open(ca)?);
    let node = NewNode::plan(wishes, Source::Offline)?;
    let certificate = node.certify(Draft::default(), &ca, valid_for)?;
    ca::record(&ca, &certificate);
    announce("Made", &certificate, &config)
}

fn found_cluster(wishes: Wishes) -> Result<()> {
    let config = wishes.config.clone();
    let node = NewNode::plan(wishes, Source::OwnAuthority)?;
    let folder = node
        .settings
        .ca_dir
        .as_deref()
        .context("ca_dir is not set")?;
    let mut draft = Draft::default();
    // One that is there was restored from a backup, or left by a crash.
    let is_new = !folder.join(KEY_FILE).exists();
    if is_new {
        AuthorityFolder::create(&mut draft, folder, AUTHORITY_LIFE)?;
    }
    let ca = AuthorityFolder::open(folder)?;
    let certificate = node.certify(draft, &ca, node.settings.issuer.certificate_life)?;
    ca::record(&ca, &certificate);
    print(&format!(
        "{} authority {} in {}. Whoever can read that folder can admit nodes; back it up.",
        if is_new { "Made" } else { "Kept" },
        ca.authority.id(),
        folder.display(),
    ))?;
    announce("Made", &certificate, &config)
}

fn enrol_by_token(joining: Joining) -> Result<()> {
    let config = joining.wishes.config.clone();
    let standing = joining::standing(&config)?;
    let Standing::Enrolled(held) = &standing else {
        let certificate = block_on(joining.run(&standing, Patience::Brief))?;
        return announce("Enrolled", &certificate, &config);
    };
    // A provisioning script may run the same command again.
    let (fingerprint, name) = (joining.token.read()?.fingerprint, held.certificate.name());
    let is_same_cluster = held
        .authorities
        .iter()
        .any(|it| Fingerprint::of(it) == fingerprint);
    let is_renamed = matches!(&joining.wishes.name, Name::Given(given) if given != name);
    ensure!(
        is_same_cluster && !is_renamed,
        "this folder is enrolled already, as {name} under authority {}, and is never overwritten; \
         to enrol it again, remove its certificate first",
        held.certificate.authority()
    );
    remark("This folder is enrolled already, so the token was not used.");
    announce("Kept", &held.certificate, &config)
}

fn announce(verb: &str, certificate: &Certificate, config: &Path) -> Result<()> {
    warn_of_a_long_path(config);
    print(&plain(&format!(
        "{verb} node {} ({}) in {}, with a certificate valid until {}.",
        certificate.name(),
        certificate.node().short(),
        config.parent().unwrap_or(config).display(),
        Timestamp(certificate.not_after()),
    )))
}

fn warn_of_a_long_path(config: &Path) {
    let text = crate::settings::read_text(config).unwrap_or_default();
    let settings = Settings::of_text_and_variables(config, &text);
    if settings.is_ok_and(|it| it.api.socket.as_os_str().len() > MAX_SOCKET_PATH) {
        remark(
            "warning: this folder's path is too long for the API socket; move the folder, or set \
             api.socket to a shorter path",
        );
    }
}

/// Prints the id alone on stdout, so that a script can pass it to `ca issue`.
pub fn keygen(args: KeygenArgs) -> Result<()> {
    let config = args.dir.join(CONFIG_FILE);
    let node = NewNode::plan(args.wishes()?, Source::Offline)?;
    let draft = node.write_key()?;
    node.write_settings(draft)?;
    warn_of_a_long_path(&config);

    let (id, name, settings) = (node.key.id(), node.name.text(), &node.settings);
    print(&id.to_string())?;
    let file = shell_word(format!("{}.cert", name.replace('/', "-")));
    let advice = format!(
        "That is the node's id. Its key is {}, and stays on this host.\n\n\
         Next, where the authority is, run:\n  \
         peerlot ca issue --dir CA --name {} --out {file} {id}\n\
         Copy {file} to {}, and start the node:\n  {}",
        settings.key.display(),
        shell_word(name),
        settings.certificate.display(),
        start_command(&config),
    );
    advice.lines().for_each(remark);
    Ok(())
}

impl KeygenArgs {
    fn wishes(self) -> Result<Wishes> {
        let config = self.dir.join(CONFIG_FILE);
        let choices = Choices {
            listen: self.listen,
            advertise: self.advertise,
            seeds: self.seeds,
            tags: collect_tags(self.tags),
            ..Choices::default()
        };
        let name = match self.name {
            Some(name) => Name::Given(name),
            None if self.name_from_dns => {
                name_from_dns(&config, &choices).unwrap_or_else(|error| {
                    remark(&format!(
                        "warning: using the host's name, as DNS gives none: {error:#}"
                    ));
                    Name::of_host()
                })
            }
            None => self.prefer_name.map_or_else(Name::of_host, Name::Default),
        };
        Ok(Wishes {
            config,
            name,
            choices,
        })
    }
}

fn name_from_dns(config: &Path, choices: &Choices) -> Result<Name> {
    let settings = Settings::of_text_and_variables(config, &choices.lines())?;
    let ip = advertise::choose(&settings, settings.listen)?[0].ip();
    let name = block_on(async { Ok(Resolver::of_system().await.name_of(ip).await?) })?;
    let name = name.with_context(|| format!("{ip} has no PTR record"))?;
    Ok(Name::Default(parse_name(
        name.split('.').next().unwrap_or_default(),
    )?))
}

fn is_packaged(config: &Path) -> bool {
    path::absolute(config).is_ok_and(|path| path == Path::new(DEFAULT_CONFIG))
}

fn dir_flag(config: &Path) -> String {
    match config.parent() {
        Some(dir) if !is_packaged(config) => format!(" --dir {}", shell_word(dir)),
        _ => String::new(),
    }
}

fn start_command(config: &Path) -> String {
    match is_packaged(config) {
        true => "systemctl restart peerlot    # or, without the package: peerlot run".into(),
        false => format!("peerlot run --config {}", shell_word(config)),
    }
}

fn start_service() -> Result<()> {
    let status = Command::new("systemctl")
        .args(["restart", "peerlot"])
        .status();
    let status = status.context("the node is enrolled, but systemctl cannot be run")?;
    ensure!(
        status.success(),
        "the node is enrolled, but did not start; see `systemctl status peerlot`"
    );
    print("The service is running.")
}
