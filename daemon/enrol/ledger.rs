//! What each token allows and what it has enrolled: one JSON file a token, in `CA/tokens`.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use peerlot_identity::{NodeId, Tags};
use serde::{Deserialize, Serialize};

use super::files::{self, PUBLIC, SECRET};
use super::token::Secret;

pub const FOLDER: &str = "tokens";
const FORGOTTEN_FILE: &str = "forgotten.json";
const VERSION: u64 = 1;

/// Times are Unix seconds. A bound that is `None` does not apply.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Entry {
    pub hash: String,
    pub created: u64,
    pub expires: Option<u64>,
    pub uses: Option<u32>,
    pub max_valid: Option<u32>,
    /// In place of the issuer's own setting.
    pub certificate_life: Option<u64>,
    /// The name of the node that it replaces.
    pub name: Option<String>,
    pub tags: Tags,
    pub revoked: bool,
    pub used: u32,
    /// The ids of the nodes that it enrolled, until they are gone beyond the grace.
    pub nodes: Vec<String>,
    /// When each node that had a record already spent its use. An older record means that the
    /// certificate was never signed.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub paid: BTreeMap<String, u64>,
    /// The end of each node's earlier certificate, where a shorter one replaced it in the records.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub earlier_ends: BTreeMap<String, u64>,
}

impl Entry {
    /// What `token list` and the log call it.
    pub fn id(&self) -> &str {
        self.hash.get(..8).unwrap_or(&self.hash)
    }

    pub fn node_ids(&self) -> impl Iterator<Item = NodeId> {
        self.nodes.iter().filter_map(|id| id.parse().ok())
    }

    pub fn remove_node(&mut self, id: &str) {
        self.nodes.retain(|it| it != id);
        self.paid.remove(id);
        self.earlier_ends.remove(id);
    }
}

#[derive(Serialize, Deserialize)]
struct Forgotten {
    version: u64,
    until: u64,
}

#[derive(Serialize, Deserialize)]
struct Stored {
    version: u64,
    #[serde(flatten)]
    entry: Entry,
}

/// What is in memory is on disk, since a change is written before it is taken.
pub struct Ledger {
    folder: PathBuf,
    by_id: BTreeMap<String, Entry>,
    forgotten_until: u64,
}

impl Ledger {
    /// A damaged file is an error. Skipping it would free its nodes from their token's bound.
    pub fn open(authority_folder: &Path) -> Result<Self> {
        let folder = authority_folder.join(FOLDER);
        let mut by_id = BTreeMap::new();
        for path in files::list(&folder, "json")? {
            let Stored { entry, .. } = files::read_json(&path, VERSION)?;
            ensure!(
                path.file_stem().is_some_and(|stem| stem == entry.id()),
                "{} is a copy of the token {}; move it out of that folder",
                path.display(),
                entry.id()
            );
            by_id.insert(entry.id().to_owned(), entry);
        }
        let path = authority_folder.join(FORGOTTEN_FILE);
        let forgotten_until = match files::exists(&path)? {
            true => files::read_json::<Forgotten>(&path, VERSION)?.until,
            false => 0,
        };
        Ok(Self {
            folder,
            by_id,
            forgotten_until,
        })
    }

    /// Every certificate of every node that was dropped from a token had ended by then.
    pub fn forgotten_until(&self) -> u64 {
        self.forgotten_until
    }

    pub fn note_forgotten(&mut self, until: u64) -> Result<()> {
        if until > self.forgotten_until {
            let text = serde_json::to_string(&Forgotten {
                version: VERSION,
                until,
            })? + "\n";
            files::write(&self.folder.with_file_name(FORGOTTEN_FILE), &text, PUBLIC)?;
            self.forgotten_until = until;
        }
        Ok(())
    }

    /// Call it before a shorter certificate replaces one that lasts until `end`.
    pub fn note_earlier_end(&mut self, node: NodeId, end: u64) -> Result<()> {
        for mut entry in Vec::from_iter(self.of_node(node).cloned()) {
            let noted = entry.earlier_ends.entry(node.to_string()).or_default();
            if *noted < end {
                *noted = end;
                self.save(entry)?;
            }
        }
        Ok(())
    }

    pub fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.by_id.values()
    }

    pub fn get(&self, id: &str) -> Option<&Entry> {
        self.by_id.get(id)
    }

    /// Only hashes are compared, so the time that it takes says nothing about a secret.
    pub fn find(&self, secret: &Secret) -> Option<&Entry> {
        let hash = secret.hash();
        self.get(&hash[..8]).filter(|entry| entry.hash == hash)
    }

    /// The tokens that enrolled `node`: one, unless it was enrolled again.
    pub fn of_node(&self, node: NodeId) -> impl Iterator<Item = &Entry> {
        let node = node.to_string();
        self.entries().filter(move |it| it.nodes.contains(&node))
    }

    pub fn save(&mut self, entry: Entry) -> Result<()> {
        let stored = Stored {
            version: VERSION,
            entry,
        };
        let text = serde_json::to_string_pretty(&stored)? + "\n";
        files::write(&self.file(stored.entry.id()), &text, SECRET)?;
        self.by_id
            .insert(stored.entry.id().to_owned(), stored.entry);
        Ok(())
    }

    pub fn remove(&mut self, id: &str) -> Result<()> {
        files::remove(&self.file(id))?;
        self.by_id.remove(id);
        Ok(())
    }

    fn file(&self, id: &str) -> PathBuf {
        self.folder.join(format!("{id}.json"))
    }
}
