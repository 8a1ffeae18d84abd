//! The commented settings file of a new node.
//!
//! It uses dotted keys and no `[section]`, so that a line added anywhere means what it says.

use std::fmt::Write;

use peerlot_identity::Tags;

use crate::settings::{Advertise, Seed, Settings};

/// What was chosen on the command line, or by a token.
#[derive(Clone, Default)]
pub struct Choices {
    pub listen: Option<std::net::SocketAddr>,
    pub advertise: Vec<Advertise>,
    pub seeds: Vec<Seed>,
    pub tags: Tags,
    pub renew_from: Vec<Seed>,
    pub ca_dir: Option<&'static str>,
}

impl Choices {
    /// Only the lines that set something.
    pub fn lines(&self) -> String {
        [
            self.listen(),
            self.advertise(),
            self.seeds(),
            self.tags(),
            self.renewal(),
        ]
        .concat()
    }

    /// A whole file. A packaged node keeps the default places for its state and socket.
    pub fn file(&self, packaged: bool) -> String {
        let or_example = |lines: String, example: &str| match lines.is_empty() {
            true => format!("# {example}\n"),
            false => lines,
        };
        let listen = or_example(self.listen(), r#"listen = "[::]:7470""#);
        let advertise = or_example(self.advertise(), r#"advertise = ["eth0"]"#);
        let seeds = or_example(self.seeds(), r#"seeds = ["192.0.2.10:7470"]"#);
        let tags = or_example(self.tags(), r#"tags.zone = "a""#);
        let renewal = match (self.ca_dir, self.renewal()) {
            (Some(_), line) => format!(
                "\n# This node is the issuer: it enrols and renews nodes with the authority in this\n\
                 # folder. Back the folder up.\n{line}# issuer.certificate_life = \"90days\"\n"
            ),
            (None, line) if line.is_empty() => line,
            (None, line) => {
                format!("\n# The issuer, which renews this node's certificate.\n{line}")
            }
        };
        let places = if packaged {
            "# state_dir = \"/var/lib/peerlot\"\n# api.socket = \"/run/peerlot/api.sock\""
        } else {
            "state_dir = \"state\"\napi.socket = \"api.sock\""
        };
        format!(
            r#"# Settings of one peerlot node. `peerlot check --config FILE` validates them.
# Relative paths start at this file. A variable such as PEERLOT_SAMPLER__MEMORY
# overrides its key.

# The UDP address for gossip. By default, port 7470 of every interface.
{listen}
# Where peers reach this node: addresses, host names, interfaces or ranges such
# as "10.0.0.0/8". By default the listening address, or this host's best ones.
{advertise}
# Members to join through, by address or DNS name. The first node needs none.
{seeds}
# Labels that draws can filter, weigh or spread by.
{tags}
# What the node remembers across restarts, and where applications reach it.
{places}

# The node's identity, and the authorities that it trusts.
# key = "node.key"
# certificate = "node.cert"
# authority = "authority.cert"
{renewal}
# TCP ports for the read-only API and for Prometheus. Both are off by default.
# api.listen = "127.0.0.1:7471"
# metrics.listen = "127.0.0.1:7472"
# dns.listen = "127.0.0.1:7473"

# The rest are shown with their defaults.

# How many peers to hold. A smaller cluster is held whole.
# sampler.memory = 1024

# The length of a round, records in a reply, and the wait for a probe's answer.
# gossip.interval = "1s"
# gossip.batch = 32
# gossip.probe_timeout = "1s"

# The level is off, error, warn, info, debug or trace; the format, text or json.
# log.level = "info"
# log.format = "text"
"#
        )
    }

    fn listen(&self) -> String {
        let line = |address| format!("listen = \"{address}\"\n");
        self.listen.map(line).unwrap_or_default()
    }

    fn advertise(&self) -> String {
        list("advertise", &self.advertise)
    }

    fn seeds(&self) -> String {
        list("seeds", &self.seeds)
    }

    fn renewal(&self) -> String {
        let ca_dir = self.ca_dir.map(|dir| format!("ca_dir = {}\n", string(dir)));
        list("renew_from", &self.renew_from) + &ca_dir.unwrap_or_default()
    }

    /// Drops what `settings` has already.
    pub fn leave_out(&mut self, settings: &Settings) {
        self.listen = self.listen.filter(|&it| it != settings.listen);
        self.tags
            .retain(|key, value| settings.tags.get(key) != Some(value));
        if self.advertise == settings.advertise {
            self.advertise.clear();
        }
        if self.seeds.iter().all(|seed| settings.seeds.contains(seed)) {
            self.seeds.clear();
        }
    }

    fn tags(&self) -> String {
        let bare = |c: char| c.is_ascii_alphanumeric() || c == '_' || c == '-';
        let mut lines = String::new();
        for (key, value) in &self.tags {
            let key = if key.chars().all(bare) {
                key.clone()
            } else {
                string(key)
            };
            let _ = writeln!(lines, "tags.{key} = {}", string(value));
        }
        lines
    }
}

fn list(key: &str, items: &[impl ToString]) -> String {
    if items.is_empty() {
        return String::new();
    }
    let items = Vec::from_iter(items.iter().map(|item| string(&item.to_string())));
    format!("{key} = [{}]\n", items.join(", "))
}

/// A TOML string. Tags and addresses hold no control characters, so two escapes are enough.
fn string(text: &str) -> String {
    format!("\"{}\"", text.replace('\\', r"\\").replace('"', "\\\""))
}
