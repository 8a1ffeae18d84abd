//! The file of finished runs: one line of JSON each, named by its `sim` flags and seed.
//!
//! Each line carries the [`behaviour_digest`] of the code that made it. Lines with another digest are
//! stale: they are never used, and are dropped when a run is added.

use std::collections::HashMap;
use std::fs::{self, OpenOptions};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};

use anyhow::{Context, Result, ensure};
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};

use crate::sim::{Outcome, behaviour_digest};

#[derive(Serialize, Deserialize)]
struct Line<O> {
    flags: String,
    seed: u64,
    #[serde(default)]
    behaviour: String,
    outcome: O,
}

pub struct Ledger {
    path: PathBuf,
    behaviour: String,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    runs: HashMap<(String, u64), Outcome>,
    /// The lines that were current when the file was read.
    kept: String,
    stale_lines: usize,
}

impl Ledger {
    pub fn open(path: &Path) -> Result<Self> {
        Self::open_for(path, behaviour_digest())
    }

    fn open_for(path: &Path, behaviour: &str) -> Result<Self> {
        let text = match fs::read_to_string(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => String::new(),
            read => read.with_context(|| format!("cannot read {}", path.display()))?,
        };
        let mut state = State::default();
        for (number, text) in (1..).zip(text.lines()) {
            let context = || format!("line {number} of {} is no run", path.display());
            // Other code may have had other figures.
            let line: Line<IgnoredAny> = serde_json::from_str(text).with_context(context)?;
            if line.behaviour == behaviour {
                let line: Line<Outcome> = serde_json::from_str(text).with_context(context)?;
                state.runs.insert((line.flags, line.seed), line.outcome);
                state.kept.extend([text, "\n"]);
            } else {
                state.stale_lines += 1;
            }
        }
        Ok(Self {
            path: path.into(),
            behaviour: behaviour.into(),
            state: state.into(),
        })
    }

    /// Fails if the file has runs that other code made.
    pub fn check_current(&self) -> Result<()> {
        let stale = self.state().stale_lines;
        ensure!(
            stale == 0,
            "{stale} runs in {} were made by code that behaves differently, and are not used; \
             `peerlot-lab results` replaces them",
            self.path.display()
        );
        Ok(())
    }

    pub fn get(&self, flags: &str, seed: u64) -> Option<Outcome> {
        self.state().runs.get(&(flags.into(), seed)).cloned()
    }

    pub fn add(&self, flags: &str, seed: u64, outcome: Outcome) -> Result<()> {
        let line = Line {
            flags: flags.into(),
            seed,
            behaviour: self.behaviour.clone(),
            outcome,
        };
        let text = serde_json::to_string(&line)? + "\n";
        let mut state = self.state();
        self.append(&mut state, &text)
            .with_context(|| format!("cannot write {}", self.path.display()))?;
        state.runs.insert((line.flags, seed), line.outcome);
        Ok(())
    }

    fn append(&self, state: &mut State, line: &str) -> io::Result<()> {
        if state.stale_lines > 0 {
            // An interruption leaves the old file or the new one, never a part.
            let draft = self.path.with_added_extension("new");
            fs::write(&draft, &state.kept)?;
            fs::rename(&draft, &self.path)?;
            state.stale_lines = 0;
        }
        let mut file = (OpenOptions::new().create(true).append(true)).open(&self.path)?;
        file.write_all(line.as_bytes())
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn outcome(steady: f64) -> Outcome {
        Outcome {
            steady,
            ..Outcome::default()
        }
    }

    #[test]
    fn a_run_is_found_again_by_its_flags_and_seed() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("runs.jsonl");
        for (seed, steady) in [(1, 0.25), (2, 0.5)] {
            let ledger = Ledger::open_for(&path, "a").unwrap();
            ledger.add("--attack peak", seed, outcome(steady)).unwrap();
        }
        let ledger = Ledger::open_for(&path, "a").unwrap();
        assert_eq!(ledger.get("--attack peak", 1).unwrap().steady, 0.25);
        assert_eq!(ledger.get("--attack peak", 2).unwrap().steady, 0.5);
        assert!(ledger.get("--attack flood", 1).is_none());
    }

    #[test]
    fn runs_of_other_code_are_not_used_and_go_when_a_run_is_added() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("runs.jsonl");
        let open = |behaviour| Ledger::open_for(&path, behaviour).unwrap();
        open("new").add("", 1, outcome(0.1)).unwrap();
        let text = fs::read_to_string(&path).unwrap()
            + "{\"flags\":\"\",\"seed\":2,\"outcome\":{\"steady\":0.2}}\n"
            + "{\"flags\":\"\",\"seed\":3,\"behaviour\":\"old\",\"outcome\":{}}\n";
        fs::write(&path, &text).unwrap();
        let seeds =
            |ledger: &Ledger| Vec::from_iter((1..6).filter(|&it| ledger.get("", it).is_some()));

        let ledger = open("new");
        assert_eq!(seeds(&ledger), [1]);
        let error = ledger.check_current().unwrap_err().to_string();
        assert!(error.starts_with("2 runs"), "{error}");
        assert_eq!(fs::read_to_string(&path).unwrap(), text);

        ledger.add("", 4, outcome(0.4)).unwrap();
        ledger.add("", 5, outcome(0.5)).unwrap();
        assert_eq!(seeds(&open("new")), [1, 4, 5]);
        open("new").check_current().unwrap();
    }

    #[test]
    fn the_published_runs_were_made_by_this_code() {
        let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../docs/runs.jsonl");
        let ledger = Ledger::open(&path).unwrap();
        ledger.check_current().unwrap();
        assert!(!ledger.state().runs.is_empty());
    }
}
