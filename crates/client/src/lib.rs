//! Rust client for the peerlot daemon.
