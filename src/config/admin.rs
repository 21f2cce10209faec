//! The `admin` section.

use std::net::SocketAddr;

use super::Result;
use crate::input::yaml::Node;

#[derive(Default)]
pub struct Admin {
    /// For HTTP: metrics, probes and the status page.
    pub listen: Option<SocketAddr>,
}

pub(super) fn read(node: &Node) -> Result<Admin> {
    let fields = node.fields(&["listen"])?;
    let address = |node: &Node| node.parse("an address and port, such as \"127.0.0.1:9813\"");
    Ok(Admin { listen: fields.optional("listen", address)? })
}
