//! Diameter over TLS and SCTP, through relays, and to peers from DNS.
