//! Offering a service, for as long as a handle is kept.

use std::fmt;
use std::time::Duration;

use tokio::sync::watch;
use tokio::task::JoinHandle;
use tonic::{Status, Streaming};

use crate::proto::registry_service_client::RegistryServiceClient;
use crate::proto::{RegisterRequest, RegisterResponse};
use crate::{Client, Error};

/// The pause between tries while the daemon is away. Each costs one `connect` on this host.
const RETRY_PAUSE: Duration = Duration::from_millis(250);
/// The same after the daemon has answered with a refusal.
const REFUSAL_PAUSE: Duration = Duration::from_secs(2);

/// A service to offer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Service(RegisterRequest);

impl Service {
    /// A service that listens on `port` of this host. Its name is one DNS label, in any letter case.
    pub fn new(name: impl Into<String>, port: u16) -> Self {
        Self(RegisterRequest {
            name: name.into(),
            port: port.into(),
            check: String::new(),
        })
    }

    /// Offers it only while `tcp://host:port` accepts connections, or `http://host:port/path`
    /// answers with a status of 2xx. The host is `localhost` or one of this host's addresses.
    #[must_use]
    pub fn check(mut self, url: impl Into<String>) -> Self {
        self.0.check = url.into();
        self
    }
}

/// Where a [`Registration`] stands.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ServiceState {
    /// The node offers the service to the cluster.
    Offered,
    /// The daemon has the registration, but does not offer the service for this reason.
    Withheld(String),
    /// The daemon does not have the registration, for this reason. It is being tried again.
    Unregistered(String),
}

impl From<RegisterResponse> for ServiceState {
    fn from(response: RegisterResponse) -> Self {
        match response.offered {
            true => Self::Offered,
            false => Self::Withheld(response.reason),
        }
    }
}

impl fmt::Display for ServiceState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Offered => f.write_str("offered"),
            Self::Withheld(reason) => write!(f, "not offered: {reason}"),
            Self::Unregistered(reason) => write!(f, "not registered, and trying again: {reason}"),
        }
    }
}

/// Keeps a service registered, across restarts of the daemon, until it is dropped.
#[derive(Debug)]
#[must_use = "the service is withdrawn when this is dropped"]
pub struct Registration {
    state: watch::Receiver<ServiceState>,
    task: JoinHandle<()>,
}

impl Registration {
    /// Where it stands now.
    pub fn state(&self) -> ServiceState {
        self.state.borrow().clone()
    }

    /// Waits for a state that this method has not yet returned. The first call returns at once.
    pub async fn changed(&mut self) -> ServiceState {
        if self.state.changed().await.is_err() {
            // The runtime that it was made on has shut down, so nothing will change any more.
            std::future::pending::<()>().await;
        }
        self.state.borrow_and_update().clone()
    }

    /// Waits until the service is offered, with no timeout.
    pub async fn offered(&mut self) {
        while self.state() != ServiceState::Offered {
            self.changed().await;
        }
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        self.task.abort();
    }
}

impl Client {
    /// Offers a service to the cluster until the result is dropped, or this process ends.
    ///
    /// Only the first registration can fail. Later ones are tried until they work, by a task on the
    /// current Tokio runtime, and [`Registration::state`] says what is in their way.
    ///
    /// ```no_run
    /// # use peerlot_client::{Client, Service};
    /// # async fn example(client: Client) -> Result<(), peerlot_client::Error> {
    /// let web = Service::new("web", 8080).check("http://localhost:8080/health");
    /// let mut registration = client.register(web).await?;
    /// registration.offered().await;
    /// # Ok(())
    /// # }
    /// ```
    pub async fn register(&self, service: Service) -> Result<Registration, Error> {
        let (first, lease) = self.open_lease(&service).await?;
        let (sender, mut state) = watch::channel(first);
        state.mark_changed();
        let task = tokio::spawn(self.clone().keep_registered(service, lease, sender));
        Ok(Registration { state, task })
    }

    async fn open_lease(
        &self,
        service: &Service,
    ) -> Result<(ServiceState, Streaming<RegisterResponse>), Error> {
        let mut stub = RegistryServiceClient::new(self.channel.clone());
        self.call(async {
            let mut response = stub.register(service.0.clone()).await?;
            let first = response.get_mut().message().await?;
            let first = first.ok_or_else(|| Status::unavailable("the lease has ended"))?;
            Ok(response.map(|lease| (first.into(), lease)))
        })
        .await
    }

    async fn keep_registered(
        self,
        service: Service,
        mut lease: Streaming<RegisterResponse>,
        state: watch::Sender<ServiceState>,
    ) {
        let report = |new: ServiceState| {
            if *state.borrow() != new {
                state.send_replace(new);
            }
        };
        let away = || ServiceState::Unregistered("the daemon has stopped".into());
        loop {
            while let Ok(Some(response)) = lease.message().await {
                report(response.into());
            }
            report(away());
            lease = loop {
                tokio::time::sleep(RETRY_PAUSE).await;
                match self.open_lease(&service).await {
                    Ok((first, lease)) => {
                        report(first);
                        break lease;
                    }
                    Err(Error::NoDaemon(_) | Error::Stopping(_) | Error::Connection { .. }) => {
                        report(away());
                    }
                    Err(error) => {
                        report(ServiceState::Unregistered(error.to_string()));
                        tokio::time::sleep(REFUSAL_PAUSE).await;
                    }
                }
            };
        }
    }
}
