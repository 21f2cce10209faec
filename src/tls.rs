//! What the two kinds of TLS connection share.
