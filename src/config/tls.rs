//! Certificates and keys, as both kinds of TLS connection are configured.
