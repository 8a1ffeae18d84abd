//! Enrols a node that is started with a token, for as long as that takes.

use std::cell::RefCell;
use std::io::{self, Write};
use std::time::Duration;

use anyhow::Result;
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep};

use super::startup::needs_operator;
use super::systemd::Systemd;
use crate::enrol::client::Failure;
use crate::enrol::joining::{self, Joining, Patience, Standing};
use crate::output::plain;

/// How often systemd hears from a node that is waiting.
const NOTIFY_PERIOD: Duration = Duration::from_millis(250);

pub async fn enrol_if_needed(joining: Joining) -> Result<()> {
    let config = joining.wishes.config.clone();
    let standing = spawn_blocking(move || joining::standing(&config)).await?;
    match standing.map_err(needs_operator)? {
        Standing::Enrolled(_) => Ok(()),
        // Renewal may work where the token no longer does, so the daemon starts either way.
        expired @ Standing::Expired(_) => {
            if let Err(error) = wait_for(joining, &expired, false).await {
                say(format!(
                    "the certificate has expired, and the token does not renew it: {error:#}"
                ));
            }
            Ok(())
        }
        Standing::New => wait_for(joining, &Standing::New, true)
            .await
            .map_err(
                |error| match error.downcast_ref::<io::Error>().map(io::Error::kind) {
                    Some(io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded) => error,
                    _ => needs_operator(error),
                },
            ),
    }
}

async fn wait_for(joining: Joining, standing: &Standing, endlessly: bool) -> Result<()> {
    let systemd = RefCell::new(Systemd::from_environment());
    let mut last = String::new();
    let mut report = |failure: &Failure| {
        let message = format!("not enrolled yet, and will keep trying: {failure}");
        // Otherwise the boot would wait for the issuer too.
        systemd.borrow_mut().ready();
        systemd.borrow_mut().show(message.clone());
        if message != last {
            last.clone_from(&message);
            say(message);
        }
    };
    let patience = if endlessly {
        Patience::Endless(&mut report)
    } else {
        Patience::Brief
    };
    let notify = async {
        let started = Instant::now();
        loop {
            systemd.borrow_mut().send_if_due(started.elapsed());
            sleep(NOTIFY_PERIOD).await;
        }
    };
    let certificate = tokio::select! {
        enrolled = joining.run(standing, patience) => enrolled?,
        never = notify => never,
    };
    say(format!(
        "enrolled as {} ({})",
        certificate.name(),
        certificate.node().short()
    ));
    Ok(())
}

/// The log's format is a setting, and there may be none yet. A full pipe must not hold signals up.
fn say(message: String) {
    spawn_blocking(move || writeln!(io::stderr(), "{}", plain(&message)));
}
