//! `peerlot init` and `peerlot keygen`: making a node's folder.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::Result;
use peerlot_identity::{Tags, Timestamp};

use super::arguments::{CERTIFICATE_VALIDITY, collect_tags, parse_name, parse_tag, parse_validity};
use super::output::{print, remark};
use crate::api::MAX_SOCKET_PATH;
use crate::enrol::authority::AuthorityFolder;
use crate::enrol::node::NewNode;
use crate::enrol::template::Choices;
use crate::quoting::shell_word;
use crate::settings::{Advertise, DEFAULT_CONFIG, Seed, Settings, parse_listen};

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
        return print(&format!("\nNext, start it:\n  {}", start_command(&node)));
    }
    if !(config.exists() && Settings::load(&config)?.key.exists()) {
        enrol(args)?;
    }
    crate::run::run(crate::run::Args { config })
}

fn enrol(args: InitArgs) -> Result<NewNode> {
    let ca = AuthorityFolder::open(&args.ca)?;
    let node = args.node.plan()?;
    let (id, name) = (node.key.id(), node.name.clone());
    let certificate = ca.issue(id, name, Tags::new(), args.valid_for)?;

    let mut draft = node.write_key()?;
    let bundle = ca.bundle(&certificate);
    node.write_certificate(&mut draft, &bundle, &ca.authority, &ca.trusted)?;
    node.write_settings(draft)?;
    super::ca::record(&ca, &certificate);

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
    let node = args.plan()?;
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
        start_command(&node),
    );
    advice.lines().for_each(remark);
    Ok(())
}

impl KeygenArgs {
    fn plan(self) -> Result<NewNode> {
        let choices = Choices {
            listen: self.listen,
            advertise: self.advertise,
            seeds: self.seeds,
            tags: collect_tags(self.tags),
        };
        let node = NewNode::plan(self.dir, self.name, choices)?;
        if node.settings.api.socket.as_os_str().len() > MAX_SOCKET_PATH {
            remark(
                "warning: this folder's path is too long for the API socket; move the folder, or \
                 set api.socket to a shorter path",
            );
        }
        Ok(node)
    }
}

fn start_command(node: &NewNode) -> String {
    if node.settings.file == Path::new(DEFAULT_CONFIG) {
        return "systemctl restart peerlot    # or, without the package: peerlot run".into();
    }
    let file = shell_word(node.dir.join("peerlot.toml"));
    format!("peerlot run --config {file}")
}
