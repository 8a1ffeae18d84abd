//! The connections and calls that one kind of caller has open.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore};
use tonic::Status;

use super::limits::{
    CallKind, Caller, IDLE_TIME, MAX_CALLS, MAX_CONNECTIONS, MAX_LEASES, MAX_STREAMS, User,
};
use super::stats::Refusal;

/// The allowance of one kind of caller. Each kind has its own, so that an application that leaks
/// connections cannot lock the operator out.
pub struct Quota {
    pub caller: Caller,
    connections: Mutex<Vec<Arc<Connection>>>,
    streams: Arc<Semaphore>,
    leases: Arc<Semaphore>,
    calls: Arc<Semaphore>,
}

struct Connection {
    activity: Mutex<Activity>,
    evict: Notify,
}

struct Activity {
    open_calls: usize,
    last_used: Instant,
}

impl Quota {
    pub fn new(caller: Caller) -> Arc<Self> {
        Arc::new(Self {
            caller,
            connections: Mutex::default(),
            streams: Arc::new(Semaphore::new(MAX_STREAMS)),
            leases: Arc::new(Semaphore::new(MAX_LEASES)),
            calls: Arc::new(Semaphore::new(MAX_CALLS)),
        })
    }

    /// Finds room for a connection, if need be by evicting the one that has been idle longest.
    pub fn admit_connection(self: &Arc<Self>) -> Option<ConnectionSlot> {
        let mut connections = lock(&self.connections);
        if connections.len() >= MAX_CONNECTIONS {
            let idle = connections.iter().enumerate();
            let idle = idle.filter_map(|(index, other)| Some((other.idle_since()?, index)));
            let (_, index) = idle
                .min()
                .filter(|(since, _)| since.elapsed() >= IDLE_TIME)?;
            connections.swap_remove(index).evict.notify_one();
        }
        let connection = Arc::new(Connection {
            activity: Mutex::new(Activity {
                open_calls: 0,
                last_used: Instant::now(),
            }),
            evict: Notify::new(),
        });
        connections.push(connection.clone());
        Some(ConnectionSlot {
            quota: self.clone(),
            connection,
            user: None,
        })
    }

    /// Finds room for a call, or says what to count and what to answer.
    pub fn admit_call(&self, kind: CallKind) -> Result<OwnedSemaphorePermit, (Refusal, Status)> {
        let (pool, refusal, limit, what) = match kind {
            CallKind::Stream => (
                &self.streams,
                Refusal::TooManyStreams,
                MAX_STREAMS,
                "streams",
            ),
            CallKind::Lease => (
                &self.leases,
                Refusal::TooManyStreams,
                MAX_LEASES,
                "registrations",
            ),
            CallKind::Quick | CallKind::Join => {
                (&self.calls, Refusal::TooManyCalls, MAX_CALLS, "calls")
            }
        };
        pool.clone().try_acquire_owned().map_err(|_| {
            let message = format!("{limit} {what} are already open, which is the limit");
            (refusal, Status::resource_exhausted(message))
        })
    }

    /// Whether calls that have stalled should make way.
    pub fn is_crowded(&self) -> bool {
        self.calls.available_permits() < MAX_CALLS / 2
            || lock(&self.connections).len() >= MAX_CONNECTIONS
    }
}

impl Connection {
    fn idle_since(&self) -> Option<Instant> {
        let activity = lock(&self.activity);
        (activity.open_calls == 0).then_some(activity.last_used)
    }
}

/// A connection's place in the quota, until it is dropped or evicted.
pub struct ConnectionSlot {
    pub user: Option<User>,
    quota: Arc<Quota>,
    connection: Arc<Connection>,
}

impl ConnectionSlot {
    /// Waits until a newcomer has taken the place.
    pub async fn evicted(&self) {
        self.connection.evict.notified().await;
    }

    pub fn open_call(&self) -> OpenCall {
        lock(&self.connection.activity).open_calls += 1;
        OpenCall {
            user: self.user,
            quota: self.quota.clone(),
            connection: self.connection.clone(),
        }
    }
}

impl Drop for ConnectionSlot {
    fn drop(&mut self) {
        lock(&self.quota.connections).retain(|other| !Arc::ptr_eq(other, &self.connection));
    }
}

/// Keeps a connection from counting as idle.
pub struct OpenCall {
    pub user: Option<User>,
    quota: Arc<Quota>,
    connection: Arc<Connection>,
}

impl OpenCall {
    pub fn quota(&self) -> &Quota {
        &self.quota
    }
}

impl Drop for OpenCall {
    fn drop(&mut self) {
        let mut activity = lock(&self.connection.activity);
        activity.open_calls -= 1;
        activity.last_used = Instant::now();
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
