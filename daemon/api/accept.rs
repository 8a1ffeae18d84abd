//! What every listener does when an accept fails.

use std::io;
use std::time::Duration;

/// The pause after a failed accept. Descriptors have usually run out, and retrying would spin.
const ACCEPT_PAUSE: Duration = Duration::from_millis(250);

/// The connection from an accept, or nothing after a pause.
pub async fn accepted<Stream, Address>(result: io::Result<(Stream, Address)>) -> Option<Stream> {
    match result {
        Ok((stream, _)) => Some(stream),
        Err(error) => {
            tracing::debug!(%error, "cannot accept a connection");
            tokio::time::sleep(ACCEPT_PAUSE).await;
            None
        }
    }
}
