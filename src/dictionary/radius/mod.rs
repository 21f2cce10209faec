//! The names, numbers and types of RADIUS attributes.

mod syntax;

use foldhash::HashMap;

use super::{FILES_MAX, NamedValues, Warnings};
use crate::input::{FileError, Includes};
use crate::radius::attr;
use crate::radius::nested::VendorFormat;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum AttributeId {
    Standard(u8),
    Vendor {
        vendor: u32,
        kind: u32,
    },
    /// RFC 6929: `outer` is one of 241 to 246. A vendor of 0 means the standard's own space.
    Extended {
        outer: u8,
        vendor: u32,
        kind: u8,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AttributeType {
    Text,
    Octets,
    FixedOctets(usize),
    Unsigned(usize),
    Signed,
    Date,
    Ipv4Address,
    Ipv6Address,
    EitherAddress,
    Ipv6Prefix,
}

impl AttributeType {
    fn parse(name: &str) -> Option<Self> {
        Some(match name {
            "string" => Self::Text,
            "octets" | "abinary" | "tlv" | "vsa" | "evs" | "extended" | "long-extended" => {
                Self::Octets
            }
            "ether" | "ipv4prefix" => Self::FixedOctets(6),
            "byte" | "uint8" => Self::Unsigned(1),
            "short" | "uint16" => Self::Unsigned(2),
            "integer" | "uint32" => Self::Unsigned(4),
            "integer64" | "uint64" | "ifid" => Self::Unsigned(8),
            "signed" | "int32" => Self::Signed,
            "date" => Self::Date,
            "ipaddr" | "ipv4addr" => Self::Ipv4Address,
            "ipv6addr" => Self::Ipv6Address,
            "combo-ip" => Self::EitherAddress,
            "ipv6prefix" => Self::Ipv6Prefix,
            _ => Self::FixedOctets(name.strip_prefix("octets[")?.strip_suffix(']')?.parse().ok()?),
        })
    }

    pub fn admits(self, value: &[u8]) -> bool {
        match self {
            Self::Text | Self::Octets => !value.is_empty(),
            Self::FixedOctets(bytes) | Self::Unsigned(bytes) => value.len() == bytes,
            Self::Signed | Self::Date | Self::Ipv4Address => value.len() == 4,
            Self::Ipv6Address => value.len() == 16,
            Self::EitherAddress => matches!(value.len(), 4 | 16),
            // RFC 3162 §2.3: a reserved byte, the prefix length, then enough bytes for it.
            Self::Ipv6Prefix => {
                matches!(value, [_, bits, prefix @ ..] if prefix.len() <= 16 && usize::from(*bits) <= prefix.len() * 8)
            }
        }
    }
}

#[derive(Debug)]
pub struct AttributeDefinition {
    pub name: String,
    pub id: AttributeId,
    pub data_type: AttributeType,
    pub has_tag: bool,
    pub values: NamedValues,
}

/// Why an attribute of a dictionary cannot be named.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Obstacle {
    #[error("is internal to FreeRADIUS, and never in a packet")]
    Internal,
    #[error("is encrypted, and is never decoded or sent on")]
    Encrypted,
    #[error("is a member of a TLV, which can only be named as a whole, as octets")]
    Member,
}

#[derive(Clone, Copy)]
enum Meaning {
    Attribute(usize),
    Unusable(Obstacle),
}

/// A built-in definition stands. Among the others, the last of a name or a number does.
#[derive(Default)]
pub struct RadiusDictionary {
    attributes: Vec<AttributeDefinition>,
    /// How many of `attributes` are built in.
    builtin: usize,
    by_lowercase_name: HashMap<String, Meaning>,
    by_id: HashMap<AttributeId, Meaning>,
    /// By lowercase name.
    vendors: HashMap<String, u32>,
    formats: HashMap<u32, VendorFormat>,
    pub(super) warnings: Warnings,
}

impl RadiusDictionary {
    fn definition(&self, meaning: Option<&Meaning>) -> Option<&AttributeDefinition> {
        match meaning? {
            Meaning::Attribute(index) => Some(&self.attributes[*index]),
            Meaning::Unusable(_) => None,
        }
    }

    pub fn by_name(&self, name: &str) -> Option<&AttributeDefinition> {
        self.definition(self.by_lowercase_name.get(&name.to_lowercase()))
    }

    pub fn by_id(&self, id: AttributeId) -> Option<&AttributeDefinition> {
        self.definition(self.by_id.get(&id))
    }

    /// Why `by_name` does not give an attribute that a dictionary has.
    pub fn obstacle(&self, name: &str) -> Option<Obstacle> {
        match self.by_lowercase_name.get(&name.to_lowercase())? {
            Meaning::Attribute(_) => None,
            Meaning::Unusable(obstacle) => Some(*obstacle),
        }
    }

    /// All that can be named. Several may have one number.
    pub fn attributes(&self) -> impl Iterator<Item = &AttributeDefinition> {
        let (builtin, added) = self.attributes.split_at(self.builtin);
        let stands = |known: &&AttributeDefinition| {
            self.by_name(&known.name).is_some_and(|last| std::ptr::eq(last, *known))
        };
        builtin.iter().chain(added.iter().filter(stands))
    }

    /// Only these decide how an attribute is read that no mapping names. Other dictionaries give
    /// one number several types, and the wrong one would lose the value.
    pub fn builtin_attributes(&self) -> impl Iterator<Item = &AttributeDefinition> {
        self.attributes[..self.builtin].iter()
    }

    /// What the operator's dictionaries mark as encrypted.
    pub fn encrypted(&self) -> impl Iterator<Item = AttributeId> {
        let all = self.by_id.iter();
        all.filter_map(|(id, meaning)| matches!(meaning, Meaning::Unusable(_)).then_some(*id))
    }

    /// The vendors whose format is not the usual one.
    pub fn vendor_formats(&self) -> &HashMap<u32, VendorFormat> {
        &self.formats
    }

    /// Adds the definitions in one file, and in those that it includes.
    pub fn read(&mut self, file: &str, text: &str) -> Result<(), FileError> {
        self.read_within(file, text, &mut Includes::new(FILES_MAX))
    }

    /// Makes what has been read so far the built-in part.
    pub(super) fn seal(&mut self) {
        self.builtin = self.attributes.len();
    }

    fn as_builtin(&self, meaning: Option<&Meaning>) -> Option<&AttributeDefinition> {
        self.definition(meaning.filter(|m| matches!(m, Meaning::Attribute(i) if *i < self.builtin)))
    }

    /// Returns false if the name is a built-in one for another number.
    fn define(&mut self, mut definition: AttributeDefinition, is_encrypted: bool) -> bool {
        let (key, id) = (definition.name.to_lowercase(), definition.id);
        let earlier = self.by_lowercase_name.get(&key);
        if let Some(builtin) = self.as_builtin(earlier) {
            return builtin.id == id;
        }
        if let Some(&Meaning::Attribute(index)) = earlier
            && self.attributes[index].id == id
        {
            definition.values = std::mem::take(&mut self.attributes[index].values);
        }
        // The passwords of the RFCs are known by number, and are taken out of every packet.
        let is_password = matches!(id, AttributeId::Standard(kind) if attr::is_password(kind));
        let meaning = if is_encrypted && !is_password {
            Meaning::Unusable(Obstacle::Encrypted)
        } else {
            self.attributes.push(definition);
            Meaning::Attribute(self.attributes.len() - 1)
        };
        self.by_lowercase_name.insert(key, meaning);
        if self.as_builtin(self.by_id.get(&id)).is_none() {
            self.by_id.insert(id, meaning);
        }
        true
    }

    /// Returns false if the name is a built-in one.
    fn define_name(&mut self, name: &str, meaning: Meaning) -> bool {
        let key = name.to_lowercase();
        let is_free = self.as_builtin(self.by_lowercase_name.get(&key)).is_none();
        if is_free {
            self.by_lowercase_name.insert(key, meaning);
        }
        is_free
    }

    /// Returns false if there is no such attribute.
    fn define_value(&mut self, attribute: &str, name: &str, number: i64) -> bool {
        let meaning = self.by_lowercase_name.get(&attribute.to_lowercase());
        if let Some(&Meaning::Attribute(index)) = meaning {
            self.attributes[index].values.add(name, number, index < self.builtin);
        }
        meaning.is_some()
    }

    /// Returns false if built-in attributes of the vendor depend on another format.
    fn define_format(&mut self, vendor: u32, format: VendorFormat) -> bool {
        let is_own = |id| matches!(id, AttributeId::Vendor { vendor: own, .. } if own == vendor);
        if self.builtin_attributes().any(|known| is_own(known.id)) {
            return self.formats.get(&vendor).copied().unwrap_or_default() == format;
        }
        self.formats.insert(vendor, format);
        true
    }
}
