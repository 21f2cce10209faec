//! Diameter dictionaries in Wireshark's XML syntax.

use foldhash::HashMap;
use roxmltree::{Document, Node};

use super::NamedValues;
use crate::diameter::AvpHead;
use crate::input::FileError;

/// The data formats of RFC 6733 §4.2 and §4.3, less the distinctions that change no byte.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AvpType {
    OctetString,
    Utf8String,
    Integer32,
    Integer64,
    Unsigned32,
    Unsigned64,
    Time,
    Address,
    Grouped,
}

impl AvpType {
    fn parse(name: &str) -> Option<Self> {
        Some(match name {
            "OctetString" | "OctetStringOrUTF8" => Self::OctetString,
            "UTF8String" | "DiameterIdentity" | "DiameterURI" => Self::Utf8String,
            "Integer32" | "Enumerated" => Self::Integer32,
            "Integer64" => Self::Integer64,
            "Unsigned32" | "AppId" | "VendorId" => Self::Unsigned32,
            "Unsigned64" => Self::Unsigned64,
            "Time" => Self::Time,
            "Address" => Self::Address,
            _ => return None,
        })
    }
}

#[derive(Debug)]
pub struct AvpDefinition {
    pub name: String,
    pub head: AvpHead,
    pub data_type: AvpType,
    pub values: NamedValues,
}

#[derive(Default)]
pub struct DiameterDictionary {
    avps: Vec<AvpDefinition>,
    by_lowercase_name: HashMap<String, usize>,
    by_code: HashMap<(u32, u32), usize>,
    vendors: HashMap<String, u32>,
}

fn attribute<'a>(node: Node<'a, '_>, name: &str) -> Result<&'a str, String> {
    node.attribute(name).ok_or_else(|| format!("<{}> lacks `{name}`", node.tag_name().name()))
}

fn code<T: std::str::FromStr>(node: Node) -> Result<T, String> {
    attribute(node, "code")?.parse().map_err(|_| "expected a number as `code`".into())
}

impl DiameterDictionary {
    pub fn by_name(&self, name: &str) -> Option<&AvpDefinition> {
        self.by_lowercase_name.get(&name.to_lowercase()).map(|&index| &self.avps[index])
    }

    pub fn by_code(&self, vendor: u32, code: u32) -> Option<&AvpDefinition> {
        self.by_code.get(&(vendor, code)).map(|&index| &self.avps[index])
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.avps.iter().map(|avp| avp.name.as_str())
    }

    /// Adds the definitions in one file.
    pub fn read(&mut self, file: &str, text: &str) -> Result<(), FileError> {
        let document = Document::parse(text)
            .map_err(|error| FileError::at(file, error.pos().row as usize, error.to_string()))?;
        for node in document.descendants() {
            self.read_element(node).map_err(|cause| {
                FileError::at(file, document.text_pos_at(node.range().start).row as usize, cause)
            })?;
        }
        Ok(())
    }

    fn read_element(&mut self, node: Node) -> Result<(), String> {
        if node.has_tag_name("vendor") {
            self.vendors.insert(attribute(node, "vendor-id")?.into(), code(node)?);
        } else if node.has_tag_name("avp") {
            let avp = self.read_avp(node)?;
            self.by_lowercase_name.insert(avp.name.to_lowercase(), self.avps.len());
            self.by_code.insert((avp.head.vendor, avp.head.code), self.avps.len());
            self.avps.push(avp);
        }
        Ok(())
    }

    fn read_avp(&self, node: Node) -> Result<AvpDefinition, String> {
        let children = |tag| node.children().filter(move |child| child.has_tag_name(tag));
        let vendor = match node.attribute("vendor-id") {
            None | Some("None") => 0,
            Some(name) => {
                *self.vendors.get(name).ok_or_else(|| format!("unknown vendor `{name}`"))?
            }
        };
        let data_type = match children("type").next() {
            Some(element) => {
                let name = attribute(element, "type-name")?;
                AvpType::parse(name).ok_or_else(|| format!("unknown type `{name}`"))?
            }
            None if children("grouped").next().is_some() => AvpType::Grouped,
            None => return Err("<avp> needs <type> or <grouped>".into()),
        };
        let values = children("enum")
            .map(|value| Ok((attribute(value, "name")?.into(), code(value)?)))
            .collect::<Result<_, String>>()?;
        Ok(AvpDefinition {
            name: attribute(node, "name")?.into(),
            head: AvpHead {
                code: code(node)?,
                vendor,
                is_mandatory: node.attribute("mandatory") == Some("must"),
            },
            data_type,
            values: NamedValues(values),
        })
    }
}
