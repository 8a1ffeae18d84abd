//! Keeping the current set of peers, across the daemon's restarts.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep, timeout_at};

use crate::{Client, Error, Event, Peer, Selection, Subscription, Target};

/// The pause before asking again. A local call costs next to nothing.
const RETRY_PAUSE: Duration = Duration::from_millis(250);
/// How long to gather the events that follow one, so that a burst comes as one set.
const GATHER_TIME: Duration = Duration::from_millis(20);

/// The selected peers, kept current in the background until this is dropped.
///
/// It waits for a daemon that is not running, and always requires a healthy node, so it never gives
/// a set that is empty or partial through the node's own fault.
///
/// ```no_run
/// use peerlot_client::{DEFAULT_SOCKET, Follower, Selection};
///
/// # async fn example() {
/// let mut web = Follower::new(DEFAULT_SOCKET, Selection::new().service("web"));
/// loop {
///     match web.changed().await {
///         Ok(peers) => println!("{} back ends", peers.len()),
///         Err(error) => eprintln!("keeping the last ones: {error}"),
///     }
/// }
/// # }
/// ```
#[derive(Debug)]
pub struct Follower {
    state: watch::Receiver<State>,
    task: JoinHandle<()>,
}

#[derive(Debug, Default)]
struct State {
    peers: Option<Vec<Peer>>,
    /// Why they are not being kept current.
    error: Option<Error>,
}

impl Follower {
    /// Follows the daemon at a Unix socket. It must be called within a Tokio runtime.
    pub fn new(socket: impl AsRef<Path>, selection: Selection) -> Self {
        Self::at(Target::Socket(socket.as_ref().to_owned()), selection)
    }

    /// The same, for a socket or a TCP port.
    pub fn at(target: Target, selection: Selection) -> Self {
        let (sender, state) = watch::channel(State::default());
        let task = tokio::spawn(follow(target, selection.require_healthy(), sender));
        Self { state, task }
    }

    /// The last peers known, by name. `None` until a healthy daemon has answered.
    pub fn peers(&self) -> Option<Vec<Peer>> {
        self.state.borrow().peers.clone()
    }

    /// Waits for news: the peers, or why they cannot be had for now. It keeps trying after any
    /// error, and then gives the peers again, changed or not.
    ///
    /// A slow caller gets only the latest news. Cancelling the call loses none.
    pub async fn changed(&mut self) -> Result<Vec<Peer>, Error> {
        if self.state.changed().await.is_err() {
            // The task ends only with its runtime.
            std::future::pending::<()>().await;
        }
        let state = self.state.borrow_and_update();
        match &state.error {
            Some(error) => Err(error.clone()),
            None => Ok(state.peers.clone().unwrap_or_default()),
        }
    }
}

impl Drop for Follower {
    fn drop(&mut self) {
        self.task.abort();
    }
}

async fn follow(target: Target, selection: Selection, state: watch::Sender<State>) {
    loop {
        let outcome = mirror(&target, selection.clone(), &state).await;
        let error = outcome.err().unwrap_or(Error::Stopping(target.clone()));
        state.send_if_modified(|state| {
            let text = error.to_string();
            let earlier = state.error.replace(error);
            earlier.is_none_or(|earlier| earlier.to_string() != text)
        });
        sleep(RETRY_PAUSE).await;
    }
}

/// Mirrors one watch until it ends.
async fn mirror(
    target: &Target,
    selection: Selection,
    state: &watch::Sender<State>,
) -> Result<(), Error> {
    let client = match target {
        Target::Socket(path) => Client::connect(path).await?,
        Target::Tcp(address) => Client::connect_tcp(*address).await?,
    };
    let (mut events, mut by_id) = (client.watch_of(selection).await?, BTreeMap::new());
    while gather(&mut events, &mut by_id).await? {
        let mut peers = Vec::from_iter(by_id.values().cloned());
        peers.sort_by(|a, b| a.name.cmp(&b.name));
        state.send_if_modified(|state| {
            let is_news = state.error.take().is_some() || state.peers.as_ref() != Some(&peers);
            state.peers = Some(peers);
            is_news
        });
    }
    Ok(())
}

/// Applies the next burst of events, and says whether the watch goes on.
async fn gather(
    events: &mut Subscription<Event>,
    by_id: &mut BTreeMap<String, Peer>,
) -> Result<bool, Error> {
    let mut next = events.receive().await?;
    let deadline = Instant::now() + GATHER_TIME;
    while let Some(event) = next {
        apply(event, by_id);
        match timeout_at(deadline, events.receive()).await {
            Ok(event) => next = event?,
            Err(_) => return Ok(true),
        }
    }
    Ok(false)
}

fn apply(event: Event, by_id: &mut BTreeMap<String, Peer>) {
    match event {
        Event::Snapshot(snapshot) => {
            let peers = snapshot.peers.into_iter();
            *by_id = peers.map(|peer| (peer.id.clone(), peer)).collect();
        }
        Event::Change(change) => match change.peer {
            Some(peer) if change.served => drop(by_id.insert(peer.id.clone(), peer)),
            Some(peer) => drop(by_id.remove(&peer.id)),
            None => {}
        },
    }
}
