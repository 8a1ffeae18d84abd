//! All that differs between the two systems: how a node is started, asked, and understood.

use std::collections::BTreeSet;
use std::fs;
use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result};
use serde_json::Value;

use crate::program::{command, output};

/// Turns on Serf's encryption. Its namespace has no way in, so the key need not be secret.
const SERF_KEY: &str = "cGVlcmxvdCBiZW5jaG1hcmssIG5vdCBhIHNlY3JldCE=";

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum System {
    Peerlot,
    Serf,
}

/// What a node logs at the moment its state changes. Peers go by their numbers.
#[derive(Debug, PartialEq)]
pub enum Event {
    Listening,
    Serves(usize),
    Failed(usize),
    Left(usize),
}

impl System {
    pub fn name(self) -> &'static str {
        match self {
            Self::Peerlot => "peerlot",
            Self::Serf => "serf",
        }
    }

    /// Reads one line of the log of node `own`.
    pub fn event(self, line: &str, own: usize) -> Option<Event> {
        let (peer, says) = match self {
            Self::Peerlot => (number_after(line, " name=\"n")?, PEERLOT_PHRASES),
            Self::Serf => {
                let event = line.split_once("serf: EventMember")?.1;
                (number_after(event, ": n")?, SERF_PHRASES)
            }
        };
        let found = |phrases: &[&str]| phrases.iter().any(|phrase| line.contains(phrase));
        if peer == own {
            found(&[says.listening]).then_some(Event::Listening)
        } else if found(says.serves) {
            Some(Event::Serves(peer))
        } else if found(&[says.failed]) {
            Some(Event::Failed(peer))
        } else {
            found(&[says.left]).then_some(Event::Left(peer))
        }
    }
}

struct Phrases {
    listening: &'static str,
    serves: &'static [&'static str],
    failed: &'static str,
    left: &'static str,
}

const PEERLOT_PHRASES: Phrases = Phrases {
    listening: " started ",
    serves: &["kind=Added", "peer answers again"],
    failed: "peer is unresponsive",
    left: "peer left",
};

/// Serf's event stream is coalesced for seconds, so its log is the fairer clock.
const SERF_PHRASES: Phrases = Phrases {
    listening: "EventMemberJoin",
    serves: &["EventMemberJoin"],
    failed: "EventMemberFailed",
    left: "EventMemberLeave",
};

fn number_after(text: &str, marker: &str) -> Option<usize> {
    let rest = text.split_once(marker)?.1;
    let digits = rest.split(|c: char| !c.is_ascii_digit()).next()?;
    digits.parse().ok()
}

/// One system's program, and the folder for its files. Node 0 is everybody's seed.
pub struct Installation {
    pub system: System,
    pub program: PathBuf,
    pub dir: PathBuf,
}

fn host(node: usize) -> Ipv4Addr {
    Ipv4Addr::from_bits(Ipv4Addr::new(127, 0, 0, 10).to_bits() + node as u32)
}

impl Installation {
    /// Makes keys and certificates for `count` nodes that have never run. Serf needs none.
    pub fn enrol(&self, count: usize) -> Result<()> {
        if self.system == System::Serf {
            return Ok(());
        }
        if self.dir.exists() {
            fs::remove_dir_all(&self.dir)?;
        }
        let authority = self.dir.join("ca");
        output(self.command(&["ca", "init", "--dir"]).arg(&authority))?;
        for node in 0..count {
            let mut init = self.command(&["init", "--ca"]);
            init.arg(&authority).arg("--dir").arg(self.home(node));
            init.arg(format!("--name=n{node}"));
            init.arg(format!("--listen={}:7470", host(node)));
            init.args((node > 0).then(|| format!("--seed={}:7470", host(0))));
            output(&mut init)?;
        }
        Ok(())
    }

    /// The command that runs a node.
    pub fn node(&self, node: usize) -> Command {
        match self.system {
            System::Peerlot => {
                let mut run = self.with_config(&["run"], node);
                // Arrivals are logged only at this level. A quiet node logs nothing more for it.
                run.env("PEERLOT_LOG__LEVEL", "debug");
                run
            }
            System::Serf => {
                let mut agent = self.command(&["agent", "-profile=lan"]);
                agent.arg(format!("-encrypt={SERF_KEY}"));
                agent.arg(format!("-node=n{node}"));
                agent.arg(format!("-bind={}:7946", host(node)));
                agent.arg(format!("-rpc-addr={}:7373", host(node)));
                agent.args((node > 0).then(|| format!("-join={}:7946", host(0))));
                agent
            }
        }
    }

    /// The other nodes that a node lists as alive, asked through its API.
    pub fn members(&self, node: usize) -> Result<BTreeSet<usize>> {
        let (mut ask, list_at) = match self.system {
            System::Peerlot => (self.with_config(&["members", "--json"], node), ""),
            System::Serf => {
                let mut ask = self.command(&["members", "-format=json", "-status=alive"]);
                ask.arg(format!("-rpc-addr={}:7373", host(node)));
                (ask, "/members")
            }
        };
        let answer: Value = serde_json::from_str(&output(&mut ask)?)?;
        let list = answer.pointer(list_at).and_then(Value::as_array);
        Ok(list
            .context("the answer holds no list of members")?
            .iter()
            .filter_map(|member| number_after(member["name"].as_str()?, "n"))
            .filter(|&member| member != node)
            .collect())
    }

    fn home(&self, node: usize) -> PathBuf {
        self.dir.join(format!("n{node}"))
    }

    fn command(&self, arguments: &[&str]) -> Command {
        let mut command = command(&self.program);
        command.args(arguments);
        command
    }

    fn with_config(&self, arguments: &[&str], node: usize) -> Command {
        let mut command = self.command(arguments);
        let config = self.home(node).join("peerlot.toml");
        command.arg("--config").arg(config);
        command
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn serfs_changes_of_state_are_read_and_its_suspicions_are_not() {
        let read = |line| System::Serf.event(line, 3);
        let own = "[INFO] serf: EventMemberJoin: n3 127.0.0.13";
        assert_eq!(read(own), Some(Event::Listening));
        let failure = "[INFO] serf: EventMemberFailed: n31 127.0.0.41";
        assert_eq!(read(failure), Some(Event::Failed(31)));
        assert_eq!(read("[INFO] memberlist: Suspect n31 has failed"), None);
    }

    #[test]
    fn peerlots_changes_of_state_are_read_and_its_updates_are_not() {
        let read = |line| System::Peerlot.event(line, 3);
        let added = r#"DEBUG peer changed name="n12" id=0a1b2c3d kind=Added"#;
        assert_eq!(read(added), Some(Event::Serves(12)));
        let left = r#"INFO peer left name="n12" id=0a1b2c3d"#;
        assert_eq!(read(left), Some(Event::Left(12)));
        let updated = r#"DEBUG peer changed name="n12" id=0a1b2c3d kind=Updated"#;
        assert_eq!(read(updated), None);
    }
}
