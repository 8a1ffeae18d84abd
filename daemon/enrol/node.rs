//! A new node's folder: its key, its certificate and its settings.

use std::fs;
use std::path::{self, Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use peerlot_identity::{Authority, NodeKey, limits};

use super::files::{self, Draft, PUBLIC, SECRET};
use super::random_seed;
use super::template::Choices;
use crate::settings::{AUTHORITY_FILE, DEFAULT_CONFIG, Settings};

/// A node that is decided on but not yet written.
pub struct NewNode {
    pub dir: PathBuf,
    pub name: String,
    pub key: NodeKey,
    pub settings: Settings,
    text: SettingsText,
}

enum SettingsText {
    New(String),
    /// The file was there with only comments, as the package installs it, and gains lines.
    Extended(String),
    Unchanged,
}

impl NewNode {
    pub fn plan(dir: PathBuf, name: Option<String>, choices: Choices) -> Result<Self> {
        limits::check_tags(&choices.tags).context("--tag")?;
        let file = path::absolute(dir.join("peerlot.toml"))?;
        let old = file
            .exists()
            .then(|| files::read(&file, |text| Ok(text.to_owned())));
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
            dir,
            name: name.unwrap_or_else(host_name),
            key: NodeKey::from_seed(random_seed()?),
            settings,
            text,
        })
    }

    pub fn write_key(&self) -> Result<Draft> {
        let mut draft = Draft::default();
        draft.create(&self.settings.key, &self.key.to_pem(), SECRET)?;
        Ok(draft)
    }

    /// The last write, since changing an existing file is the one that cannot be undone.
    pub fn write_settings(&self, mut draft: Draft) -> Result<()> {
        match &self.text {
            SettingsText::New(text) => draft.create(&self.settings.file, text, PUBLIC)?,
            SettingsText::Extended(text) => files::replace(&self.settings.file, text)?,
            SettingsText::Unchanged => {}
        }
        draft.keep();
        Ok(())
    }

    /// Writes the certificate, and the authorities to trust unless a file names its own already.
    pub fn write_certificate(
        &self,
        draft: &mut Draft,
        bundle: &str,
        signer: &Authority,
        trusted: &[Authority],
    ) -> Result<()> {
        let settings = &self.settings;
        draft.create(&settings.certificate, bundle, PUBLIC)?;
        let usual = settings.file.with_file_name(AUTHORITY_FILE);
        let authority_file = settings.authority.as_ref().unwrap_or(&usual);
        if !authority_file.exists() {
            let text: String = trusted.iter().map(Authority::to_pem).collect();
            return draft.create(authority_file, &text, PUBLIC);
        }
        let listed = files::read(authority_file, |text| Ok(Authority::from_pem(text)?))?;
        ensure!(
            listed.contains(signer),
            "{} is there already, and is another authority's; nothing was changed",
            authority_file.display()
        );
        Ok(())
    }
}

/// Names the key that is there, for whoever ran `keygen` again to see the id.
fn refuse_to_replace(key_file: &Path) -> Result<()> {
    if key_file.symlink_metadata().is_err() {
        return Ok(());
    }
    let key = files::read(key_file, |text| Ok(NodeKey::from_pem(text)?));
    let id = key.map_or(String::new(), |key| format!(". Its id is {}", key.id()));
    bail!(
        "{} already exists, and a key is never overwritten{id}",
        key_file.display()
    )
}

fn host_name() -> String {
    let name = fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default();
    match limits::check_name(name.trim()) {
        Ok(()) => name.trim().to_owned(),
        Err(_) => "node".into(),
    }
}
