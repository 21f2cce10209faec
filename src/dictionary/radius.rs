//! RADIUS dictionaries in the syntax of FreeRADIUS 3.

use foldhash::HashMap;

use super::NamedValues;
use crate::input::FileError;
use crate::radius::nested::{VendorFormat, is_extended};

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
            "byte" => Self::Unsigned(1),
            "short" => Self::Unsigned(2),
            "integer" => Self::Unsigned(4),
            "integer64" | "ifid" => Self::Unsigned(8),
            "signed" => Self::Signed,
            "date" => Self::Date,
            "ipaddr" => Self::Ipv4Address,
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

#[derive(Default)]
pub struct RadiusDictionary {
    attributes: Vec<AttributeDefinition>,
    by_lowercase_name: HashMap<String, usize>,
    vendors: HashMap<String, u32>,
    formats: HashMap<u32, VendorFormat>,
}

/// The `BEGIN-VENDOR` block that a line stands in.
#[derive(Clone, Copy)]
struct Block {
    vendor: u32,
    extended_outer: Option<u8>,
}

fn number(word: &str) -> Result<u32, String> {
    match word.strip_prefix("0x") {
        Some(digits) => u32::from_str_radix(digits, 16),
        None => word.parse(),
    }
    .map_err(|_| format!("expected a number, found `{word}`"))
}

fn byte(word: &str) -> Result<u8, String> {
    u8::try_from(number(word)?).map_err(|_| format!("{word} is over 255"))
}

impl RadiusDictionary {
    pub fn by_name(&self, name: &str) -> Option<&AttributeDefinition> {
        self.by_lowercase_name.get(&name.to_lowercase()).map(|&index| &self.attributes[index])
    }

    pub fn attributes(&self) -> impl Iterator<Item = &AttributeDefinition> {
        self.attributes.iter()
    }

    /// The vendors whose format is not the usual one.
    pub fn vendor_formats(&self) -> &HashMap<u32, VendorFormat> {
        &self.formats
    }

    /// Adds the definitions in one file.
    pub fn read(&mut self, file: &str, text: &str) -> Result<(), FileError> {
        let mut block = None;
        for (index, line) in text.lines().enumerate() {
            let words: Vec<_> =
                line.split('#').next().unwrap_or_default().split_whitespace().collect();
            self.read_line(&words, &mut block)
                .map_err(|cause| FileError::at(file, index + 1, cause))?;
        }
        Ok(())
    }

    fn read_line(&mut self, words: &[&str], block: &mut Option<Block>) -> Result<(), String> {
        match *words {
            [] => {}
            ["ATTRIBUTE", name, code, data_type, ref flags @ ..] => {
                let unknown_type = || format!("unknown type `{data_type}`");
                self.attributes.push(AttributeDefinition {
                    name: name.into(),
                    id: attribute_id(code, *block)?,
                    data_type: AttributeType::parse(data_type).ok_or_else(unknown_type)?,
                    has_tag: flags.iter().flat_map(|f| f.split(',')).any(|flag| flag == "has_tag"),
                    values: NamedValues::default(),
                });
                self.by_lowercase_name.insert(name.to_lowercase(), self.attributes.len() - 1);
            }
            ["VALUE", attribute, name, value] => {
                let owner = (self.by_lowercase_name.get(&attribute.to_lowercase()))
                    .and_then(|&index| self.attributes.get_mut(index))
                    .ok_or_else(|| format!("unknown attribute `{attribute}`"))?;
                owner.values.0.push((name.into(), number(value)?.into()));
            }
            ["VENDOR", name, id, ref format @ ..] => {
                let id = number(id)?;
                self.vendors.insert(name.into(), id);
                if let [format] = format {
                    let format = vendor_format(format).ok_or("expected format=1|2|4,0|1|2[,c]")?;
                    self.formats.insert(id, format);
                }
            }
            ["BEGIN-VENDOR", name, ref format @ ..] => {
                let vendor =
                    *self.vendors.get(name).ok_or_else(|| format!("unknown vendor `{name}`"))?;
                let extended_outer = match format
                    .first()
                    .map(|f| f.strip_prefix("format=Extended-Vendor-Specific-"))
                {
                    None => None,
                    Some(Some(space @ ("1" | "2" | "3" | "4" | "5" | "6"))) => {
                        Some(240 + byte(space)?)
                    }
                    Some(_) => {
                        return Err("expected format=Extended-Vendor-Specific-1 to -6".into());
                    }
                };
                *block = Some(Block { vendor, extended_outer });
            }
            ["END-VENDOR", _] => *block = None,
            _ => return Err("expected ATTRIBUTE, VALUE, VENDOR, BEGIN-VENDOR or END-VENDOR".into()),
        }
        Ok(())
    }
}

fn attribute_id(code: &str, block: Option<Block>) -> Result<AttributeId, String> {
    Ok(match (block, code.split_once('.')) {
        (None, None) => AttributeId::Standard(byte(code)?),
        (None, Some((outer, kind))) if is_extended(byte(outer)?) => {
            AttributeId::Extended { outer: byte(outer)?, vendor: 0, kind: byte(kind)? }
        }
        (Some(Block { vendor, extended_outer: None }), None) => {
            AttributeId::Vendor { vendor, kind: number(code)? }
        }
        (Some(Block { vendor, extended_outer: Some(outer) }), None) => {
            AttributeId::Extended { outer, vendor, kind: byte(code)? }
        }
        _ => return Err(format!("`{code}` is a member of a TLV, which cannot be named")),
    })
}

fn vendor_format(word: &str) -> Option<VendorFormat> {
    match *word.strip_prefix("format=")?.split(',').collect::<Vec<_>>() {
        [kind @ ("1" | "2" | "4"), length @ ("0" | "1" | "2"), ref rest @ ..] => {
            Some(VendorFormat {
                type_bytes: kind.parse().ok()?,
                length_bytes: length.parse().ok()?,
                has_continuation: rest == ["c"],
            })
        }
        _ => None,
    }
}
