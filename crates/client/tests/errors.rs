//! What the client says when there is no working daemon. The daemon's own tests cover the calls.

use std::os::unix::net::UnixListener;
use std::time::Duration;

use peerlot_client::{Client, Error};

#[tokio::test]
async fn a_missing_or_stale_socket_is_named_with_what_to_do() {
    let dir = tempfile::tempdir().unwrap();
    let stale = dir.path().join("stale.sock");
    drop(UnixListener::bind(&stale).unwrap());

    for socket in [dir.path().join("missing.sock"), stale] {
        let error = Client::connect(&socket).await.unwrap_err();
        assert!(matches!(error, Error::NoDaemon(_)), "{error:?}");
        let message = error.to_string();
        assert!(message.contains(socket.to_str().unwrap()), "{message}");
        assert!(message.contains("peerlot run"), "{message}");
    }
}

#[tokio::test]
async fn a_daemon_that_never_answers_times_out() {
    let dir = tempfile::tempdir().unwrap();
    let socket = dir.path().join("api.sock");
    let _silent = UnixListener::bind(&socket).unwrap();

    let client = Client::connect(&socket).await.unwrap();
    let client = client.with_timeout(Duration::from_millis(20));
    let error = client.peers(1).await.unwrap_err();
    assert!(matches!(error, Error::Timeout { .. }), "{error:?}");
}

#[tokio::test]
async fn a_daemon_that_dies_after_the_connection_is_reported_as_gone() {
    let dir = tempfile::tempdir().unwrap();
    let socket = dir.path().join("api.sock");
    let listener = UnixListener::bind(&socket).unwrap();
    let client = Client::connect(&socket).await.unwrap();
    drop(listener);

    let error = client.status().await.unwrap_err();
    assert!(
        matches!(error, Error::NoDaemon(_) | Error::Connection { .. }),
        "{error:?}"
    );
}
