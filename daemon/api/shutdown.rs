//! How the API's tasks learn that the daemon is stopping, and what they tell their callers.

use tokio::sync::watch;
use tonic::Status;

/// Waits until the flag is true, or its sender is gone.
pub async fn raised(mut flag: watch::Receiver<bool>) {
    let _ = flag.wait_for(|&raised| raised).await;
}

pub fn stopping() -> Status {
    Status::unavailable("the daemon is stopping")
}
