//! A branch under construction, with the type that its steps so far give it.

use std::net::IpAddr;

use super::Result;
use crate::diameter;
use crate::dictionary::{AttributeDefinition, AttributeId, AttributeType, AvpDefinition, AvpType};
use crate::input::suggestion;
use crate::input::yaml::Node;
use crate::mapping::convert;
use crate::mapping::evaluate::VALUE_BYTES_MAX;
use crate::mapping::profiles::BUILTIN_PREFIX;
use crate::mapping::value::{Branch, Conversion, Key, Source, Step, Table};

pub const HAS_AN_ENTRY: &str = "this value already has an entry, under another name";
pub const HIGH_JOINS: &str = "this joins two 32-bit integers into an Unsigned64 AVP";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Typed(AttributeType),
    Text,
    Number,
    /// With or without its family, as the file says and not as the AVP's type would have it.
    AddressData,
}

impl Kind {
    pub fn is_number(self) -> bool {
        self == Self::Number || matches!(self, Self::Typed(from) if convert::is_number(from))
    }

    pub fn is_text(self) -> bool {
        use AttributeType::{FixedOctets, Octets, Text};
        matches!(self, Self::Text | Self::Typed(Text | Octets | FixedOctets(_)))
    }

    pub fn has_text(self) -> bool {
        self.fits(AvpType::Utf8String)
    }

    fn fits(self, to: AvpType) -> bool {
        match self {
            Self::Typed(from) => convert::is_possible(from, to),
            Self::Text => matches!(to, AvpType::Utf8String | AvpType::OctetString),
            Self::Number => {
                to != AvpType::OctetString && convert::is_possible(AttributeType::Signed, to)
            }
            Self::AddressData => matches!(to, AvpType::Address | AvpType::OctetString),
        }
    }
}

/// What the file spells out. It takes the AVP's type if no step follows, and is text if one does.
enum Literal<'a> {
    Constant(Node<'a>),
    Table { row: Node<'a>, entries: Vec<(Option<Key>, Node<'a>)> },
}

pub struct Draft<'a> {
    pub branch: Branch,
    pub kind: Kind,
    /// While the value is still the attribute's own, its named values apply.
    pub attribute: Option<&'a AttributeDefinition>,
    /// The attributes that no longer count as unmapped if a row writes this.
    pub taken: Vec<AttributeId>,
    /// The key `high`, until a step follows.
    pub high: Option<Node<'a>>,
    literal: Option<Literal<'a>>,
    node: Node<'a>,
    name: &'a str,
}

impl<'a> Draft<'a> {
    pub fn new(node: &Node<'a>, name: &'a str, source: Source, kind: Kind) -> Self {
        let branch = Branch { conditions: Vec::new(), source, steps: Vec::new(), origin: None };
        Self {
            branch,
            kind,
            attribute: None,
            taken: Vec::new(),
            high: None,
            literal: None,
            node: node.clone(),
            name,
        }
    }

    pub fn constant(node: &Node<'a>) -> Self {
        let draft = Self::new(node, "the constant", Source::Constant(Vec::new()), Kind::Text);
        Self { literal: Some(Literal::Constant(node.clone())), ..draft }
    }

    fn describe(&self) -> String {
        match self.kind {
            Kind::Typed(from) => format!("{} ({from:?})", self.name),
            Kind::Text => format!("{} (Text)", self.name),
            Kind::Number => format!("{} (Number)", self.name),
            Kind::AddressData => format!("{} (the data of an address)", self.name),
        }
    }

    pub fn need(&self, node: &Node, test: fn(Kind) -> bool, what: &str) -> Result<()> {
        if test(self.kind) {
            return Ok(());
        }
        Err(node.error(format!("this needs {what}, and has {}", self.describe())))
    }

    fn settle(&mut self, read: impl Fn(&Node) -> Result<Vec<u8>>) -> Result<()> {
        match self.literal.take() {
            Some(Literal::Constant(node)) => self.branch.source = Source::Constant(read(&node)?),
            Some(Literal::Table { row, entries }) => {
                let mut table = Box::<Table>::default();
                for (key, node) in entries {
                    if !table.insert(key, read(&node).map_err(|error| blame(&row, error))?) {
                        return Err(node.error(HAS_AN_ENTRY));
                    }
                }
                self.branch.steps.push(Step::Table(table));
            }
            None => {}
        }
        Ok(())
    }

    fn settle_as_text(&mut self) -> Result<()> {
        (self.attribute, self.high) = (None, None);
        self.settle(|node| text(node).map(Vec::from))
    }

    pub fn push(&mut self, step: Step, kind: Kind) -> Result<()> {
        self.settle_as_text()?;
        self.branch.steps.push(step);
        self.kind = kind;
        Ok(())
    }

    pub fn convert(&mut self, conversion: Conversion, node: &Node) -> Result<()> {
        let is_place = |kind: Kind| !kind.is_number() && kind != Kind::AddressData;
        let (test, what, kind): (fn(Kind) -> bool, _, _) = match conversion {
            Conversion::Text => (Kind::has_text, "a value that can be text", Kind::Text),
            Conversion::Hex => (|_| true, "", Kind::Text),
            Conversion::Unhex => (Kind::is_text, "text", Kind::Typed(AttributeType::Octets)),
            Conversion::Address => {
                (is_place, "text, octets or an address", Kind::Typed(AttributeType::EitherAddress))
            }
            Conversion::WithFamily | Conversion::WithoutFamily => {
                (is_place, "text, octets or an address", Kind::AddressData)
            }
            Conversion::Number
            | Conversion::HexNumber
            | Conversion::Time
            | Conversion::Milliseconds => {
                (|kind| kind.is_text() || kind.is_number(), "text or a number", Kind::Number)
            }
        };
        self.need(node, test, what)?;
        self.push(Step::Convert(conversion), kind)
    }

    pub fn make_number(&mut self, node: &Node) -> Result<()> {
        if self.literal.is_some() {
            self.settle(|node| {
                node.parse::<i128>("a number").map(|number| number.to_string().into())
            })?;
            self.push(Step::Convert(Conversion::Number), Kind::Number)?;
        }
        self.need(node, Kind::is_number, "a number")
    }

    /// What the record's value is compared with, for a value written in the file.
    pub fn key(&self, text: &str, node: &Node) -> Result<Key> {
        match (self.kind, self.attribute) {
            (kind, Some(attribute)) if kind.is_number() => {
                attribute_value(text, node, attribute).map(Key::Number)
            }
            (kind, _) if kind.is_number() => {
                text.parse().map(Key::Number).map_err(|_| node.expected("a number"))
            }
            (Kind::Typed(from), _) if convert::is_address(from) => {
                let address = text.parse::<IpAddr>().map_err(|_| node.expected("an IP address"))?;
                Ok(Key::Text(address.to_string().into()))
            }
            _ => {
                self.need(node, Kind::has_text, "a number or text").map(|()| Key::Text(text.into()))
            }
        }
    }

    pub fn look_up(&mut self, row: &Node<'a>, table: &Node<'a>) -> Result<()> {
        let mut entries = Vec::new();
        for (text, node) in table.entries()? {
            let key = (text != "other").then(|| self.key(text, &node)).transpose();
            entries.push((key.map_err(|error| blame(row, error))?, node));
        }
        self.settle_as_text()?;
        (self.kind, self.literal) =
            (Kind::Text, Some(Literal::Table { row: row.clone(), entries }));
        Ok(())
    }

    pub fn finish(mut self) -> Result<Branch> {
        self.settle_as_text()?;
        Ok(self.branch)
    }

    pub fn finish_for(mut self, avp: &AvpDefinition) -> Result<Branch> {
        let to = avp.data_type;
        if let Some(high) =
            self.high.as_ref().filter(|_| !matches!(to, AvpType::Unsigned64 | AvpType::Utf8String))
        {
            return Err(high.error(HIGH_JOINS));
        }
        if self.literal.is_none() && !self.kind.fits(to) {
            let hint = match to {
                AvpType::Grouped => "",
                AvpType::OctetString => "; did you mean `as: text`?",
                AvpType::Address if !self.kind.is_number() => "; did you mean `as: address`?",
                AvpType::Time if self.kind.is_text() => "; did you mean `as: time`?",
                _ if self.kind.is_text() => "; did you mean `as: number`?",
                _ => "",
            };
            let from = self.describe();
            return Err(self
                .node
                .error(format!("{from} cannot become {} ({to:?}){hint}", avp.name)));
        }
        self.settle(|node| constant(node, avp))?;
        Ok(self.branch)
    }
}

/// The operator cannot change a shipped table, so the mistake is in the row that uses it.
fn blame(row: &Node, error: crate::input::FileError) -> crate::input::FileError {
    if !error.file.starts_with(BUILTIN_PREFIX) {
        return error;
    }
    let name = row.text().unwrap_or_default();
    row.error(format!("the shipped table `{name}` does not suit this row: {}", error.message))
}

pub fn attribute_value(text: &str, node: &Node, attribute: &AttributeDefinition) -> Result<i128> {
    attribute.values.number(text).map(i128::from).or(text.parse().ok()).ok_or_else(|| {
        let hint = suggestion(text, attribute.values.names());
        node.error(format!("expected a value of {}, by name or number{hint}", attribute.name))
    })
}

fn is_sound(text: &str) -> bool {
    text.len() <= VALUE_BYTES_MAX && !text.contains('\0')
}

pub fn text<'a>(node: &Node<'a>) -> Result<&'a str> {
    let what =
        format!("text of at most {VALUE_BYTES_MAX} bytes, without NULs; put quotes around braces");
    node.convert(&what, |text| is_sound(text).then_some(text))
}

/// The data of `avp` for a value written in the file.
pub fn constant(node: &Node, avp: &AvpDefinition) -> Result<Vec<u8>> {
    let text = node.text()?;
    let number = avp.values.number(text).map(i128::from).or(text.parse().ok());
    let data = match avp.data_type {
        AvpType::OctetString | AvpType::Utf8String => is_sound(text).then(|| text.into()),
        AvpType::Integer32 => {
            number.and_then(|n| i32::try_from(n).ok()).map(|n| n.to_be_bytes().into())
        }
        AvpType::Integer64 => {
            number.and_then(|n| i64::try_from(n).ok()).map(|n| n.to_be_bytes().into())
        }
        AvpType::Unsigned32 => {
            number.and_then(|n| u32::try_from(n).ok()).map(|n| n.to_be_bytes().into())
        }
        AvpType::Unsigned64 => {
            number.and_then(|n| u64::try_from(n).ok()).map(|n| n.to_be_bytes().into())
        }
        AvpType::Time => {
            let spelled = || text.parse::<jiff::Timestamp>().ok()?.as_second().try_into().ok();
            let unix = text.parse().ok().or_else(spelled);
            unix.map(|unix| diameter::time_from_unix(unix).to_be_bytes().into())
        }
        AvpType::Address => text.parse::<IpAddr>().ok().map(diameter::writer::address_data),
        AvpType::Grouped => None,
    };
    data.ok_or_else(|| {
        let hint = suggestion(text, avp.values.names());
        node.error(format!(
            "`{}` is not a value for {} ({:?}){hint}",
            text.escape_debug(),
            avp.name,
            avp.data_type
        ))
    })
}
