//! A shared secret, from wherever an entry keeps it.

use super::{Result, Sources};
use crate::input;
use crate::input::yaml::{Fields, Node};
use crate::radius::Secret;
use crate::radius::stream::TLS_SECRET;
use crate::text::from_hex;

pub fn read(entry: &Node, fields: &Fields, sources: &Sources, is_tls: bool) -> Result<Secret> {
    let secret = fetch(entry, fields, sources, is_tls);
    secret.or_else(|error| if sources.needs_secrets { Err(error) } else { Ok(Secret::new("")) })
}

/// The errors name neither the file nor the variable: the secret may stand there by mistake.
fn fetch(entry: &Node, fields: &Fields, sources: &Sources, is_tls: bool) -> Result<Secret> {
    if let Some(node) = fields.get("secret_hex") {
        if ["secret", "secret_file", "secret_env"].iter().any(|key| fields.get(key).is_some()) {
            return Err(node.error("the entry has another secret too"));
        }
        return node.convert("pairs of hex digits, such as 73e9", from_hex).map(Secret::new);
    }
    match (fields.get("secret"), fields.get("secret_file"), fields.get("secret_env")) {
        (Some(node), None, None) => node.secret().map(Secret::new),
        (None, Some(node), None) => {
            let bytes = input::read_bytes(&sources.folder.join(node.text()?))
                .map_err(|error| node.error(format!("cannot read the file: {error}")))?;
            input::secret_line(&bytes).map(Secret::new).map_err(|cause| node.error(cause))
        }
        (None, None, Some(node)) => match std::env::var_os(node.text()?) {
            Some(value) if !value.is_empty() => Ok(Secret::new(value.as_encoded_bytes())),
            _ => Err(node.error("this environment variable is not set, or is empty")),
        },
        (None, None, None) if is_tls => Ok(Secret::new(TLS_SECRET)),
        _ => {
            Err(entry
                .expected("exactly one of `secret`, `secret_file`, `secret_env` and `secret_hex`"))
        }
    }
}
