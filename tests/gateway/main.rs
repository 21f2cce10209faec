//! The built gateway, seen from outside by NASes and servers that share no code with it.

mod captures;
mod harness;
mod peers;
mod restart;
mod tshark;
