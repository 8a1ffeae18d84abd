//! The file of finished runs: one line of JSON each, named by its `sim` flags and seed.

use std::collections::HashMap;
use std::fs::{self, OpenOptions};
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use crate::sim::Outcome;

#[derive(Serialize, Deserialize)]
struct Line {
    flags: String,
    seed: u64,
    outcome: Outcome,
}

pub struct Ledger {
    path: PathBuf,
    runs: Mutex<HashMap<(String, u64), Outcome>>,
}

impl Ledger {
    pub fn open(path: &Path) -> Result<Self> {
        let text = match fs::read_to_string(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => String::new(),
            read => read.with_context(|| format!("cannot read {}", path.display()))?,
        };
        let mut runs = HashMap::new();
        for (number, line) in (1..).zip(text.lines()) {
            let line: Line = serde_json::from_str(line)
                .with_context(|| format!("line {number} of {} is no run", path.display()))?;
            runs.insert((line.flags, line.seed), line.outcome);
        }
        Ok(Self {
            path: path.into(),
            runs: runs.into(),
        })
    }

    pub fn get(&self, flags: &str, seed: u64) -> Option<Outcome> {
        self.runs().get(&(flags.into(), seed)).cloned()
    }

    pub fn add(&self, flags: &str, seed: u64, outcome: Outcome) -> Result<()> {
        let line = Line {
            flags: flags.into(),
            seed,
            outcome,
        };
        let text = serde_json::to_string(&line)? + "\n";
        let mut runs = self.runs();
        let file = OpenOptions::new()
            .create(true)
            .append(true)
            .open(&self.path);
        file.and_then(|mut file| file.write_all(text.as_bytes()))
            .with_context(|| format!("cannot write {}", self.path.display()))?;
        runs.insert((line.flags, seed), line.outcome);
        Ok(())
    }

    fn runs(&self) -> MutexGuard<'_, HashMap<(String, u64), Outcome>> {
        self.runs.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_run_is_found_again_by_its_flags_and_seed() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("runs.jsonl");
        for (seed, steady) in [(1, 0.25), (2, 0.5)] {
            let outcome = Outcome {
                steady,
                ..Outcome::default()
            };
            let ledger = Ledger::open(&path).unwrap();
            ledger.add("--attack peak", seed, outcome).unwrap();
        }
        let ledger = Ledger::open(&path).unwrap();
        assert_eq!(ledger.get("--attack peak", 1).unwrap().steady, 0.25);
        assert_eq!(ledger.get("--attack peak", 2).unwrap().steady, 0.5);
        assert!(ledger.get("--attack flood", 1).is_none());
    }
}
