//! The values that a trace does not show.

use foldhash::HashSet;

use crate::dictionary::AttributeId;
use crate::formats::Names;
use crate::radius::attr;

const MICROSOFT: u32 = 311;
/// The responses, passwords and keys of RFC 2548, which need no dictionary to be known.
const MICROSOFT_SECRETS: [u32; 10] = [1, 3, 4, 5, 6, 12, 16, 17, 25, 27];
/// CHAP-Response, EAP-Master-Session-Key and Key (RFC 7155, RFC 4072, RFC 6734).
const DIAMETER_SECRETS: [u32; 3] = [405, 464, 581];
const WORDS: [&str; 3] = ["password", "passwd", "secret"];

pub struct Secrets<'a> {
    names: &'a Names<'a>,
    encrypted: HashSet<AttributeId>,
}

fn is_secret_name(name: &str) -> bool {
    let name = name.to_ascii_lowercase();
    WORDS.iter().any(|word| name.ends_with(word))
}

/// As in the Cisco-AVPair `ip:password=…`.
fn has_secret_pair(value: &[u8]) -> bool {
    let text = String::from_utf8_lossy(value);
    text.rsplit('=').skip(1).any(|before| is_secret_name(before.trim_end()))
}

impl<'a> Secrets<'a> {
    pub fn new(names: &'a Names<'a>) -> Self {
        let all = names.of_mappings.iter().chain([&names.general]);
        Self { names, encrypted: all.flat_map(|dictionary| dictionary.encrypted()).collect() }
    }

    pub fn has_attribute(&self, id: AttributeId, value: &[u8]) -> bool {
        let is_known = match id {
            // Guesses at the shared secret could be tested against a Message-Authenticator.
            AttributeId::Standard(kind) => {
                attr::is_password(kind) || kind == attr::MESSAGE_AUTHENTICATOR
            }
            AttributeId::Vendor { vendor: MICROSOFT, kind } => MICROSOFT_SECRETS.contains(&kind),
            _ => false,
        };
        is_known
            || self.encrypted.contains(&id)
            || self.names.definition(id).is_some_and(|own| is_secret_name(&own.name))
            || has_secret_pair(value)
    }

    /// An attribute that no mapping names becomes the AVP of its own number.
    pub fn has_avp(&self, vendor: u32, code: u32, name: &str, value: &[u8]) -> bool {
        is_secret_name(name)
            || match (vendor, u8::try_from(code)) {
                (0, Ok(kind)) => self.has_attribute(AttributeId::Standard(kind), value),
                (0, Err(_)) => DIAMETER_SECRETS.contains(&code) || has_secret_pair(value),
                _ => self.has_attribute(AttributeId::Vendor { vendor, kind: code }, value),
            }
    }
}
