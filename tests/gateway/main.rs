//! The built gateway, seen from outside by NASes and servers that share no code with it.

mod balance;
mod captures;
mod commands;
mod copies;
mod diameter;
mod dictionaries;
mod field;
mod files;
mod harness;
mod import;
mod inspect;
mod mappings;
mod peers;
mod profiles;
mod radius;
mod reload;
mod repair;
mod replies;
mod restart;
mod routing;
mod storage;
mod streams;
mod transports;
mod tshark;
mod usage;
mod watch;
