//! Diameter dictionaries in Wireshark's XML syntax.

use foldhash::{HashMap, HashSet};
use roxmltree::{Document, Node, ParsingOptions};

use super::entities::Expanded;
use super::{FILES_MAX, NamedValues, Warnings, clash, quoted};
use crate::diameter::AvpHead;
use crate::input::{FileError, Includes};

const NODES_MAX: u32 = 2_000_000;
const TYPE_DEPTH_MAX: usize = 16;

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
    fn parse(name: &str, code: u32) -> Option<Self> {
        Some(match name {
            // AVPs with the codes of RADIUS keep its bare addresses (RFC 7155 §4.4.10.5.1).
            "IPAddress" if code < 256 => Self::OctetString,
            "OctetString" | "OctetStringOrUTF8" | "MIPRegistrationRequest" => Self::OctetString,
            "UTF8String" | "DiameterIdentity" | "DiameterURI" => Self::Utf8String,
            "IPFilterRule" | "QoSFilterRule" => Self::OctetString,
            "Integer32" | "Enumerated" => Self::Integer32,
            "Integer64" => Self::Integer64,
            "Unsigned32" | "AppId" | "VendorId" => Self::Unsigned32,
            "Unsigned64" => Self::Unsigned64,
            "Time" => Self::Time,
            "Address" | "IPAddress" => Self::Address,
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

/// A built-in definition stands. Among the others, the last file that has a name or a code
/// decides, and within it the first definition: Wireshark puts the standards before the vendors.
#[derive(Default)]
pub struct DiameterDictionary {
    avps: Vec<AvpDefinition>,
    /// How many of `avps` are built in.
    builtin: usize,
    /// Has `vendor:name` too, for names that several vendors use.
    by_lowercase_name: HashMap<String, usize>,
    by_code: HashMap<(u32, u32), usize>,
    /// By lowercase name. They are not among `avps`.
    floats: HashSet<String>,
    vendors: HashMap<String, u32>,
    type_parents: HashMap<String, String>,
    pub(super) warnings: Warnings,
}

fn attribute<'a>(node: Node<'a, '_>, name: &str) -> Result<&'a str, String> {
    let value = node.attribute(name).map(str::trim);
    value.ok_or_else(|| format!("<{}> lacks `{name}`", node.tag_name().name()))
}

fn code<T: std::str::FromStr>(node: Node) -> Result<T, String> {
    attribute(node, "code")?.parse().map_err(|_| "expected a number as `code`".into())
}

/// The parser's complaint, less its position, which is not one in the operator's file.
fn syntax_message(error: &roxmltree::Error) -> String {
    let cause = error.to_string().replace(&format!(" at {}", error.pos()), "");
    format!("not valid XML: {}", crate::text::printable(cause.as_bytes()))
}

impl DiameterDictionary {
    pub fn by_name(&self, name: &str) -> Option<&AvpDefinition> {
        self.by_lowercase_name.get(&name.to_lowercase()).map(|&index| &self.avps[index])
    }

    pub fn by_code(&self, vendor: u32, code: u32) -> Option<&AvpDefinition> {
        self.by_code.get(&(vendor, code)).map(|&index| &self.avps[index])
    }

    /// Only these decide the type of an attribute that is passed on without a row.
    pub fn builtin_by_code(&self, vendor: u32, code: u32) -> Option<&AvpDefinition> {
        self.avps[..self.builtin].get(*self.by_code.get(&(vendor, code))?)
    }

    /// Why `by_name` does not give an AVP that a dictionary has.
    pub fn obstacle(&self, name: &str) -> Option<&'static str> {
        let is_float = self.floats.contains(&name.to_lowercase());
        is_float.then_some("is a floating-point AVP, which a mapping cannot write")
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.avps.iter().map(|avp| avp.name.as_str())
    }

    /// Adds the definitions in one file, and in those that its entities name.
    pub fn read(&mut self, file: &str, text: &str) -> Result<(), FileError> {
        self.read_within(file, text, &mut Includes::new(FILES_MAX))
    }

    /// Makes what has been read so far the built-in part.
    pub(super) fn seal(&mut self) {
        self.builtin = self.avps.len();
    }

    pub(super) fn read_within(
        &mut self,
        file: &str,
        text: &str,
        includes: &mut Includes,
    ) -> Result<(), FileError> {
        let whole = Expanded::new(file, text, includes)?;
        let fail = |(file, line): (String, usize), cause| FileError::at(&file, line, cause);
        let options = ParsingOptions { nodes_limit: NODES_MAX, ..ParsingOptions::default() };
        let document = Document::parse_with_options(&whole.text, options).map_err(|error| {
            fail(whole.origin(error.pos().row as usize), syntax_message(&error))
        })?;
        let place =
            |node: Node| whole.origin(document.text_pos_at(node.range().start).row as usize);
        // Vendors and types may be declared after their use.
        for node in document.descendants() {
            self.read_declaration(node).map_err(|cause| fail(place(node), cause))?;
        }
        let first = self.avps.len();
        for node in document.descendants().filter(|node| node.has_tag_name("avp")) {
            let Some(avp) = self.read_avp(node).map_err(|cause| fail(place(node), cause))? else {
                continue;
            };
            let same_name = self.by_lowercase_name.get(&avp.name.to_lowercase());
            match same_name.and_then(|&index| self.avps[..self.builtin].get_mut(index)) {
                Some(own)
                    if (own.head.vendor, own.head.code) == (avp.head.vendor, avp.head.code) =>
                {
                    avp.values.all().for_each(|(name, number)| own.values.add(name, *number, true));
                    continue;
                }
                // Another vendor's AVP of this name is a different one, with a name of its own.
                Some(own) if own.head.vendor == avp.head.vendor => {
                    self.warnings.add(|| fail(place(node), clash(&avp.name)))
                }
                _ => {}
            }
            self.define(avp, node.attribute("vendor-id").unwrap_or("None"), first);
        }
        Ok(())
    }

    /// `first` is the index of the first AVP of the file that is being read.
    fn define(&mut self, avp: AvpDefinition, vendor: &str, first: usize) {
        let (index, earlier_files) = (self.avps.len(), self.builtin..first);
        let claim = |owner: &mut usize| {
            if earlier_files.contains(owner) {
                *owner = index;
            }
        };
        for name in [avp.name.to_lowercase(), format!("{vendor}:{}", avp.name).to_lowercase()] {
            claim(self.by_lowercase_name.entry(name).or_insert(index));
        }
        claim(self.by_code.entry((avp.head.vendor, avp.head.code)).or_insert(index));
        self.avps.push(avp);
    }

    fn read_declaration(&mut self, node: Node) -> Result<(), String> {
        if node.has_tag_name("vendor") {
            self.vendors.insert(attribute(node, "vendor-id")?.to_lowercase(), code(node)?);
        } else if node.has_tag_name("typedefn")
            && let Some(parent) = node.attribute("type-parent")
        {
            self.type_parents.insert(attribute(node, "type-name")?.into(), parent.into());
        }
        Ok(())
    }

    /// `None` for a floating-point type.
    fn data_type(&self, name: &str, code: u32) -> Result<Option<AvpType>, String> {
        let parent = |name: &&str| self.type_parents.get(*name).map(String::as_str);
        (std::iter::successors(Some(name), parent).take(TYPE_DEPTH_MAX))
            .find_map(|name| match name {
                "Float32" | "Float64" => Some(None),
                _ => AvpType::parse(name, code).map(Some),
            })
            .ok_or_else(|| format!("unknown type {}", quoted(name)))
    }

    fn read_avp(&mut self, node: Node) -> Result<Option<AvpDefinition>, String> {
        let children = |tag| node.children().filter(move |child| child.has_tag_name(tag));
        let vendor = match node.attribute("vendor-id") {
            None | Some("None") => 0,
            Some(name) => *(self.vendors.get(&name.trim().to_lowercase()))
                .ok_or_else(|| format!("unknown vendor {}", quoted(name)))?,
        };
        let name = attribute(node, "name")?;
        let is_mandatory = node.attribute("mandatory") == Some("must");
        let head = AvpHead { code: code(node)?, vendor, is_mandatory };
        let data_type = match children("type").next() {
            Some(element) => self.data_type(attribute(element, "type-name")?, head.code)?,
            None if children("grouped").next().is_some() => Some(AvpType::Grouped),
            None => return Err("<avp> needs <type> or <grouped>".into()),
        };
        let Some(data_type) = data_type else {
            self.floats.insert(name.to_lowercase());
            return Ok(None);
        };
        let mut values = NamedValues::default();
        for value in children("enum") {
            // Wireshark writes some negative values of an Enumerated without their sign.
            let number = match (data_type, code::<i64>(value)?) {
                (AvpType::Integer32, number @ 0..=0xffff_ffff) => (number as i32).into(),
                (_, number) => number,
            };
            values.add(attribute(value, "name")?, number, false);
        }
        Ok(Some(AvpDefinition { name: name.into(), head, data_type, values }))
    }
}
