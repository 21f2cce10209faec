//! A shared secret, from wherever an entry keeps it.

use super::{Result, Sources};
use crate::input;
use crate::input::yaml::{Fields, Node};
use crate::radius::Secret;
use crate::radius::stream::TLS_SECRET;

pub fn read(entry: &Node, fields: &Fields, sources: &Sources, is_tls: bool) -> Result<Secret> {
    let secret = fetch(entry, fields, sources, is_tls);
    secret.or_else(|error| if sources.needs_secrets { Err(error) } else { Ok(Secret::new("")) })
}

/// The errors name neither the file nor the variable: the secret may stand there by mistake.
fn fetch(entry: &Node, fields: &Fields, sources: &Sources, is_tls: bool) -> Result<Secret> {
    match (fields.get("secret"), fields.get("secret_file"), fields.get("secret_env")) {
        (Some(node), None, None) => node
            .convert("the secret as text, in quotes if it has symbols", |text| {
                Some(Secret::new(text))
            }),
        (None, Some(node), None) => {
            let bytes = input::read_bytes(&sources.folder.join(node.text()?))
                .map_err(|error| node.error(format!("cannot read the file: {error}")))?;
            let text = input::decode("", &bytes).ok().filter(|text| !text.contains('\u{fffd}'));
            match text.as_deref().map(|text| text.trim_matches('\n')) {
                None => Err(node.error("the file is not text in UTF-8 or UTF-16")),
                Some("") => Err(node.error("the file is empty")),
                Some(text) if text.contains('\n') => {
                    Err(node.error("the file has more than one line"))
                }
                Some(text) => Ok(Secret::new(text)),
            }
        }
        (None, None, Some(node)) => match std::env::var_os(node.text()?) {
            Some(value) if !value.is_empty() => Ok(Secret::new(value.as_encoded_bytes())),
            _ => Err(node.error("this environment variable is not set, or is empty")),
        },
        (None, None, None) if is_tls => Ok(Secret::new(TLS_SECRET)),
        _ => Err(entry.expected("exactly one of `secret`, `secret_file` and `secret_env`")),
    }
}
