//! A new node's folder: its key, its certificate and its settings.

use std::fs;
use std::path::{self, Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use peerlot_identity::{Authority, Certificate, NodeKey, Tags, limits};

use super::authority::AuthorityFolder;
use super::files::{self, Draft, PUBLIC, SECRET};
use super::random_seed;
use super::saving::authorities_pem;
use super::template::Choices;
use crate::settings::{DEFAULT_CONFIG, Seed, Settings};

/// What a command asks of a new node.
#[derive(Clone)]
pub struct Wishes {
    pub config: PathBuf,
    pub name: Name,
    pub choices: Choices,
}

#[derive(Clone)]
pub enum Name {
    Given(String),
    /// The host's, or what passes for it. An issuer adds to it if it is taken.
    Default(String),
}

impl Name {
    pub fn of_host() -> Self {
        let name = fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default();
        Self::Default(match limits::check_name(name.trim()) {
            Ok(()) => name.trim().to_owned(),
            Err(_) => "node".into(),
        })
    }

    pub fn text(&self) -> &str {
        let (Self::Given(name) | Self::Default(name)) = self;
        name
    }
}

/// Where a node's certificates come from.
pub enum Source<'a> {
    Offline,
    Issuers(&'a [Seed]),
    /// The node itself, with the authority in [`CA_DIR`].
    OwnAuthority,
}

/// Where `init --new-cluster` puts the authority, in the node's folder.
const CA_DIR: &str = "ca";

/// A node that is decided on but not yet written.
pub struct NewNode {
    pub name: Name,
    pub key: NodeKey,
    pub settings: Settings,
    text: SettingsText,
}

enum SettingsText {
    New(String),
    /// The file was there, as the package installs it, and gains lines.
    Extended(String),
    Unchanged,
}

impl NewNode {
    pub fn plan(wishes: Wishes, source: Source) -> Result<Self> {
        let Wishes {
            config,
            name,
            mut choices,
        } = wishes;
        limits::check_tags(&choices.tags).context("--tag")?;
        let file = path::absolute(config)?;
        let old = file
            .exists()
            .then(|| files::read(&file, |text| Ok(text.to_owned())));
        let old = old.transpose()?;
        let current = Settings::of_text(&file, old.as_deref().unwrap_or_default())?;
        if current != Settings::of_text(&file, "")? {
            choices.leave_out(&current);
            let lines = choices.lines();
            ensure!(
                lines.is_empty(),
                "{} has settings already, and is never overwritten. Run this again without \
                 --listen, --advertise, --seed and --tag, and put these lines in it:\n{lines}",
                file.display()
            );
        }
        match source {
            Source::Offline => {}
            Source::OwnAuthority => choices.ca_dir = current.ca_dir.is_none().then_some(CA_DIR),
            Source::Issuers(issuers) => {
                if current.seeds.is_empty() {
                    choices.seeds.retain(|seed| !issuers.contains(seed));
                    choices.seeds.extend_from_slice(issuers);
                }
                if current.renew_from.is_empty() {
                    choices.renew_from = issuers.to_vec();
                }
            }
        }

        let lines = choices.lines();
        let whole = match &old {
            None => choices.file(file == Path::new(DEFAULT_CONFIG)),
            // Before any [section] heading, where dotted keys mean what they say.
            Some(old) => format!("{lines}\n{old}"),
        };
        let settings = match source {
            // The folder may be made for another host, where these variables do not apply.
            Source::Offline => Settings::of_text(&file, &whole),
            _ => Settings::of_text_and_variables(&file, &whole),
        };
        let settings = settings.context("these settings would not be valid")?;
        let key = match source {
            // A key from an earlier try may have used the token already.
            Source::Issuers(_) if settings.key.exists() => read_key(&settings.key)?,
            _ => new_key(&settings.key)?,
        };
        let text = match old {
            None => SettingsText::New(whole),
            Some(_) if lines.is_empty() => SettingsText::Unchanged,
            Some(_) => SettingsText::Extended(whole),
        };
        Ok(Self {
            name,
            key,
            settings,
            text,
        })
    }

    /// Succeeds if the certificate and the settings could be written now.
    pub fn check_writable(&self) -> Result<()> {
        let (settings, certificate) = (&self.settings.file, &self.settings.certificate);
        match self.text {
            SettingsText::Unchanged => files::check_writable(&[certificate]),
            _ => files::check_writable(&[settings, certificate]),
        }
    }

    /// Makes the whole folder with an authority that is at hand, and returns the certificate.
    pub fn certify(
        &self,
        mut draft: Draft,
        ca: &AuthorityFolder,
        valid_for: u64,
    ) -> Result<Certificate> {
        let certificate = ca.issue(
            self.key.id(),
            self.name.text().to_owned(),
            Tags::new(),
            valid_for,
        )?;
        draft.create(&self.settings.key, &self.key.to_pem(), SECRET)?;
        self.write_certificate(&mut draft, ca, &certificate)?;
        self.write_settings(draft)?;
        Ok(certificate)
    }

    pub fn write_key(&self) -> Result<Draft> {
        let mut draft = Draft::default();
        if !read_key(&self.settings.key).is_ok_and(|key| key.id() == self.key.id()) {
            draft.create(&self.settings.key, &self.key.to_pem(), SECRET)?;
        }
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
    fn write_certificate(
        &self,
        draft: &mut Draft,
        ca: &AuthorityFolder,
        certificate: &Certificate,
    ) -> Result<()> {
        draft.create(&self.settings.certificate, &ca.bundle(certificate), PUBLIC)?;
        let authority_file = &self.settings.authority_file();
        if !authority_file.exists() {
            return draft.create(authority_file, &authorities_pem(&ca.trusted), PUBLIC);
        }
        let listed = files::read(authority_file, |text| Ok(Authority::from_pem(text)?))?;
        ensure!(
            listed.contains(&ca.authority),
            "{} is there already, and is another authority's; nothing was changed",
            authority_file.display()
        );
        Ok(())
    }
}

fn read_key(path: &Path) -> Result<NodeKey> {
    files::read(path, |text| Ok(NodeKey::from_pem(text)?))
}

/// The error names a key that is there, for whoever ran `keygen` again to see the id.
fn new_key(path: &Path) -> Result<NodeKey> {
    if path.symlink_metadata().is_err() {
        return Ok(NodeKey::from_seed(random_seed()?));
    }
    let id = read_key(path).map_or(String::new(), |key| format!(". Its id is {}", key.id()));
    bail!(
        "{} already exists, and a key is never overwritten{id}",
        path.display()
    )
}
