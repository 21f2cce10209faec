//! The built gateway, seen from outside by NASes and servers that share no code with it.

mod balance;
mod captures;
mod commands;
mod diameter;
mod field;
mod files;
mod harness;
mod mappings;
mod peers;
mod radius;
mod replies;
mod restart;
mod routing;
mod storage;
mod streams;
mod transports;
mod tshark;
