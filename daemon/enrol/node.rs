//! `peerlot init` and `peerlot keygen`: making a node's folder.

use std::fs;
use std::net::SocketAddr;
use std::path::{self, Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use peerlot_identity::{Authority, NodeKey, Tags, Timestamp, limits};

use super::files::{self, Draft, PUBLIC, SECRET};
use super::issuer::{self, Issuer};
use super::template::Choices;
use super::{CERTIFICATE_VALIDITY, parse_name, parse_validity, random_seed};
use crate::api::MAX_SOCKET_PATH;
use crate::cli::output::{print, remark};
use crate::cli::{collect_tags, parse_tag};
use crate::quoting::shell_word;
use crate::settings::{AUTHORITY_FILE, Advertise, DEFAULT_CONFIG, Seed, Settings, parse_listen};

/// The flags that both commands have, which are all that `keygen` has.
#[derive(clap::Args)]
pub struct KeygenArgs {
    /// The node's folder
    #[arg(long, value_name = "NODE", default_value = "/etc/peerlot")]
    dir: PathBuf,
    /// The node's name [default: the host's name]
    #[arg(long, value_parser = parse_name)]
    name: Option<String>,
    /// The UDP address for gossip [default: port 7470 of every interface]
    #[arg(long, value_name = "ADDR", value_parser = parse_listen)]
    listen: Option<SocketAddr>,
    /// An address, interface or range at which peers reach the node [default: chosen at start]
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
    #[command(flatten)]
    node: KeygenArgs,
    /// The authority's folder
    #[arg(long, value_name = "CA")]
    ca: PathBuf,
    /// How long the certificate lasts
    #[arg(long, value_name = "DURATION", default_value = CERTIFICATE_VALIDITY, value_parser = parse_validity)]
    valid_for: u64,
    /// Then run the daemon, as a container with no shell needs; a folder with settings and a key is used as it is
    #[arg(long)]
    run: bool,
}

pub fn init(args: InitArgs) -> Result<()> {
    let config = args.node.dir.join("peerlot.toml");
    if !args.run {
        let node = enrol(args)?;
        return print(&format!("\nNext, start it:\n  {}", node.start_command()));
    }
    if !(config.exists() && Settings::load(&config)?.key.exists()) {
        enrol(args)?;
    }
    crate::run::run(crate::run::Args { config })
}

fn enrol(args: InitArgs) -> Result<NewNode> {
    let issuer = Issuer::open(&args.ca)?;
    let node = NewNode::plan(args.node)?;
    let (id, name) = (node.key.id(), node.name.clone());
    let certificate = issuer.issue(id, name, Tags::new(), args.valid_for)?;

    let mut draft = node.write_key()?;
    let settings = &node.settings;
    draft.create(&settings.certificate, &issuer.bundle(&certificate), PUBLIC)?;
    let usual = settings.file.with_file_name(AUTHORITY_FILE);
    let authority_file = settings.authority.as_ref().unwrap_or(&usual);
    if authority_file.exists() {
        let trusted = issuer::read(authority_file, |text| Ok(Authority::from_pem(text)?))?;
        ensure!(
            trusted.contains(&issuer.authority),
            "{} is there already, and is another authority's; nothing was changed",
            authority_file.display()
        );
    } else {
        let trusted: String = issuer.trusted.iter().map(Authority::to_pem).collect();
        draft.create(authority_file, &trusted, PUBLIC)?;
    }
    node.write_settings(draft)?;
    issuer.record(&certificate);

    print(&format!(
        "Made node {} ({}) in {}, with a certificate valid until {}.",
        node.name,
        id.short(),
        node.dir.display(),
        Timestamp(certificate.not_after()),
    ))?;
    Ok(node)
}

/// Prints the id alone on stdout, so that a script can pass it to `ca issue`.
pub fn keygen(args: KeygenArgs) -> Result<()> {
    let node = NewNode::plan(args)?;
    let draft = node.write_key()?;
    node.write_settings(draft)?;

    let (id, settings) = (node.key.id(), &node.settings);
    print(&id.to_string())?;
    let file = shell_word(format!("{}.cert", node.name.replace('/', "-")));
    let advice = format!(
        "That is the node's id. Its key is {}, and stays on this host.\n\n\
         Next, where the authority is, run:\n  \
         peerlot ca issue --dir CA --name {} --out {file} {id}\n\
         Copy {file} to {}, and start the node:\n  {}",
        settings.key.display(),
        shell_word(&node.name),
        settings.certificate.display(),
        node.start_command(),
    );
    advice.lines().for_each(remark);
    Ok(())
}

/// A node that is decided on but not yet written.
struct NewNode {
    dir: PathBuf,
    name: String,
    key: NodeKey,
    settings: Settings,
    text: SettingsText,
}

enum SettingsText {
    New(String),
    /// The file was there with only comments, as the package installs it, and gains lines.
    Extended(String),
    Unchanged,
}

impl NewNode {
    fn plan(args: KeygenArgs) -> Result<Self> {
        let choices = Choices {
            listen: args.listen,
            advertise: args.advertise,
            seeds: args.seeds,
            tags: collect_tags(args.tags),
        };
        limits::check_tags(&choices.tags).context("--tag")?;
        let file = path::absolute(args.dir.join("peerlot.toml"))?;
        let old = file
            .exists()
            .then(|| issuer::read(&file, |text| Ok(text.to_owned())));
        let old = old.transpose()?;
        let blank = Settings::of_text(&file, "")?;
        let current = Settings::of_text(&file, old.as_deref().unwrap_or_default())?;
        refuse_to_replace(&current.key)?;

        let lines = choices.lines();
        let text = match old {
            None => SettingsText::New(choices.file(file == Path::new(DEFAULT_CONFIG))),
            Some(_) if lines.is_empty() => SettingsText::Unchanged,
            // Before any [section] heading, where dotted keys mean what they say.
            Some(old) if current == blank => SettingsText::Extended(format!("{lines}\n{old}")),
            Some(_) => bail!(
                "{} has settings already, and is never overwritten. Run this again without \
                 --listen, --advertise, --seed and --tag, and put these lines in it:\n{lines}",
                file.display()
            ),
        };
        let settings = match &text {
            SettingsText::New(text) | SettingsText::Extended(text) => {
                Settings::of_text(&file, text).context("these settings would not be valid")?
            }
            SettingsText::Unchanged => current,
        };
        Ok(Self {
            dir: args.dir,
            name: args.name.unwrap_or_else(host_name),
            key: NodeKey::from_seed(random_seed()?),
            settings,
            text,
        })
    }

    fn write_key(&self) -> Result<Draft> {
        let mut draft = Draft::default();
        draft.create(&self.settings.key, &self.key.to_pem(), SECRET)?;
        Ok(draft)
    }

    /// The last write, since changing an existing file is the one that cannot be undone.
    fn write_settings(&self, mut draft: Draft) -> Result<()> {
        match &self.text {
            SettingsText::New(text) => draft.create(&self.settings.file, text, PUBLIC)?,
            SettingsText::Extended(text) => files::replace(&self.settings.file, text)?,
            SettingsText::Unchanged => {}
        }
        draft.keep();
        if self.settings.api.socket.as_os_str().len() > MAX_SOCKET_PATH {
            remark(
                "warning: this folder's path is too long for the API socket; move the folder, or \
                 set api.socket to a shorter path",
            );
        }
        Ok(())
    }

    fn start_command(&self) -> String {
        if self.settings.file == Path::new(DEFAULT_CONFIG) {
            return "systemctl restart peerlot    # or, without the package: peerlot run".into();
        }
        let file = shell_word(self.dir.join("peerlot.toml"));
        format!("peerlot run --config {file}")
    }
}

/// Names the key that is there, for whoever ran `keygen` again to see the id.
fn refuse_to_replace(key_file: &Path) -> Result<()> {
    if key_file.symlink_metadata().is_err() {
        return Ok(());
    }
    let key = issuer::read(key_file, |text| Ok(NodeKey::from_pem(text)?));
    let id = key.map_or(String::new(), |key| format!(". Its id is {}", key.id()));
    bail!(
        "{} already exists, and a key is never overwritten{id}",
        key_file.display()
    )
}

fn host_name() -> String {
    let name = fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default();
    parse_name(name.trim()).unwrap_or_else(|_| "node".into())
}
