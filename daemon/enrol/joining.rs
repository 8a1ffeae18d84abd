//! Enrolling by token: from a folder that may be empty to one that a daemon can start with.

use std::env;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use peerlot_identity::Certificate;
use peerlot_transport::Credentials;
use tokio::time::{Instant, sleep};

use super::client::{Caller, Failure};
use super::files::{self, Draft, PUBLIC};
use super::node::{Name, NewNode, Source, Wishes};
use super::renewal::jittered;
use super::saving;
use super::token::{BadToken, CHARACTERS_BEFORE_SECRET, Fingerprint, Token};
use super::wire::{Grant, Refusal, Request};
use crate::clock::unix_now;
use crate::settings::{Seed, Settings, load_credentials};

const FIRST_RETRY: Duration = Duration::from_millis(250);
/// Soon enough after the issuer comes up, and 1,000 waiting nodes stay within what it takes.
const LONGEST_RETRY: Duration = Duration::from_secs(8);
/// How long a person is kept waiting for an issuer that is silent, and for one that is busy.
const SILENCE_LIMIT: Duration = Duration::from_secs(8);
const OVERLOAD_LIMIT: Duration = Duration::from_secs(90);

/// The name of the systemd credential, and of the file beside the settings, that may hold a token.
const TOKEN_FILE: &str = "peerlot.token";

/// It is read only if it is needed, since an enrolled node's may be long gone.
#[derive(Clone)]
pub enum TokenSource {
    Text(String),
    File(PathBuf),
}

impl TokenSource {
    /// Where the environment has a token for the node with the settings file `config`.
    pub fn find(config: &Path) -> Option<Self> {
        let variable = |name| env::var_os(name).filter(|value| !value.is_empty());
        let credential =
            variable("CREDENTIALS_DIRECTORY").map(|dir| Path::new(&dir).join(TOKEN_FILE));
        let mut files = credential
            .into_iter()
            .chain([config.with_file_name(TOKEN_FILE)]);
        let text =
            variable("PEERLOT_TOKEN").map(|it| Self::Text(it.to_string_lossy().into_owned()));
        text.or_else(|| variable("PEERLOT_TOKEN_FILE").map(|it| Self::File(it.into())))
            .or_else(|| files.find(|path| path.exists()).map(Self::File))
    }

    pub fn read(&self) -> Result<Token> {
        match self {
            Self::Text(text) => Ok(text.parse()?),
            Self::File(path) => {
                // The error below would show the path, and a damaged token still has its secret.
                let text = path.to_string_lossy();
                let is_token = match text.parse::<Token>() {
                    Ok(_) => true,
                    Err(BadToken::Empty | BadToken::NotAToken) => false,
                    Err(_) => text.len() > CHARACTERS_BEFORE_SECRET && !path.exists(),
                };
                ensure!(
                    !is_token,
                    "that is a token, where the name of its file is expected"
                );
                files::read(path, |text| Ok(text.parse()?))
            }
        }
    }
}

pub struct Joining {
    pub wishes: Wishes,
    pub token: TokenSource,
    /// In place of the token's own addresses.
    pub issuers: Vec<Seed>,
}

/// How far a node's folder is.
pub enum Standing {
    New,
    Expired(Credentials),
    Enrolled(Credentials),
}

pub fn standing(config: &Path) -> Result<Standing> {
    let settings = match files::exists(config)? {
        true => Settings::load(config)?,
        false => Settings::of_text_and_variables(config, "")?,
    };
    if !files::exists(&settings.certificate)? {
        return Ok(Standing::New);
    }
    ensure!(
        files::exists(&settings.key)?,
        "{} is there without its key; remove it to enrol afresh",
        settings.certificate.display()
    );
    let credentials = load_credentials(&settings)?;
    Ok(match unix_now() < credentials.certificate.not_after() {
        true => Standing::Enrolled(credentials),
        false => Standing::Expired(credentials),
    })
}

pub enum Patience<'a> {
    /// Gives up on an issuer that is down.
    Brief,
    /// Waits until the issuer says yes, or a no that will not change. Each failure is reported.
    Endless(&'a mut dyn FnMut(&Failure)),
}

impl Joining {
    /// Enrols, with the folder's key if it has one.
    pub async fn run(mut self, standing: &Standing, patience: Patience<'_>) -> Result<Certificate> {
        let token = self.token.read()?;
        if self.issuers.is_empty() {
            let seeds: Result<_, String> = token.issuers.iter().map(|it| it.parse()).collect();
            self.issuers = seeds
                .map_err(anyhow::Error::msg)
                .context("the token's address")?;
        }
        if let (Standing::Expired(old), Name::Default(name)) = (standing, &mut self.wishes.name) {
            old.certificate.name().clone_into(name);
        }
        let node = NewNode::plan(self.wishes, Source::Issuers(&self.issuers))?;
        // Whatever can fail here does so before a use is spent. The key is on disk before the
        // issuer hears of it, so that a second try after a lost answer or a crash is free.
        let key = node.write_key()?;
        node.check_writable()?;
        let grant = ask(&node, key, &token, &self.issuers, patience).await?;
        install(&node, &grant).context(
            "the issuer has answered, so fix this and run the command again, which costs no second use",
        )?;
        Ok(grant.certificate)
    }
}

/// The certificate comes last, as having one is what makes the node enrolled.
fn install(node: &NewNode, grant: &Grant) -> Result<()> {
    let (mut draft, authority_file) = (Draft::default(), node.settings.authority_file());
    if !authority_file.exists() && authority_file != node.settings.certificate {
        draft.create(
            &authority_file,
            &saving::authorities_pem(&grant.authorities),
            PUBLIC,
        )?;
    }
    node.write_settings(draft)?;
    saving::replace_files(&node.settings, grant)
}

/// A new key is removed again only if the issuer has certainly not recorded it.
async fn ask(
    node: &NewNode,
    key: Draft,
    token: &Token,
    issuers: &[Seed],
    mut patience: Patience<'_>,
) -> Result<Grant> {
    // A signal drops this future at any point, and must leave the key.
    let mut undo = key.keep_for_now();
    let caller = Caller {
        key: &node.key,
        endpoint: None,
        accepts: &|authority| Fingerprint::of(authority) == token.fingerprint,
    };
    let request = Request {
        secret: token.secret.0.to_vec(),
        name: node.name.text().to_owned(),
        name_is_default: matches!(node.name, Name::Default(_)),
        ..Request::default()
    };
    let (started, mut was_heard) = (Instant::now(), false);
    loop {
        let failure = match caller.ask(issuers, &request).await {
            Ok((grant, _)) => return Ok(grant),
            Err(failure) => failure,
        };
        if matches!(
            failure,
            Failure::AnswerLost(_)
                | Failure::Refused(Refusal::CannotRecord | Refusal::NotUnderstood)
        ) {
            undo.clear();
        }
        was_heard |= failure.is_overload();
        let goes_on = match (&mut patience, &failure) {
            (_, Failure::Refused(refusal)) if !refusal.may_pass() => false,
            (Patience::Endless(report), _) => {
                report(&failure);
                true
            }
            (_, Failure::Silent(_)) if !was_heard => started.elapsed() < SILENCE_LIMIT,
            (_, Failure::Silent(_)) => started.elapsed() < OVERLOAD_LIMIT,
            _ => failure.is_overload() && started.elapsed() < OVERLOAD_LIMIT,
        };
        if !goes_on {
            files::undo(&undo);
            return Err(failure.into());
        }
        sleep(jittered(
            started.elapsed().clamp(FIRST_RETRY, LONGEST_RETRY),
        ))
        .await;
    }
}

#[cfg(test)]
mod tests {
    use peerlot_identity::AuthorityKey;

    use super::*;
    use crate::enrol::token::Secret;

    #[test]
    fn a_token_given_as_a_files_name_is_not_shown_even_if_it_is_damaged() {
        let token = Token {
            issuers: vec!["127.0.0.1:7470".into()],
            fingerprint: Fingerprint::of(&AuthorityKey::from_seed([1; 32]).authority(9)),
            secret: Secret([2; 16]),
        };
        let word = token.reveal();
        let error =
            |path: &str| format!("{:#}", TokenSource::File(path.into()).read().unwrap_err());
        for given in [&word, &word[..word.len() - 3], &format!("{word}aa")] {
            assert!(!error(given).contains(&word[..20]), "{}", error(given));
        }
        assert!(error("peerlot1.token").contains("peerlot1.token"));
    }
}
