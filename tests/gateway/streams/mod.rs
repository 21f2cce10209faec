//! RADIUS over TCP and TLS.
