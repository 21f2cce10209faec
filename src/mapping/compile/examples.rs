//! Reading the examples of a mapping file.

use std::net::IpAddr;

use super::draft::constant;
use super::{Compiler, Result};
use crate::dictionary::{AvpDefinition, AvpType};
use crate::formats::attributes::{Attribute, PacketBuilder};
use crate::input::yaml::{Fields, Node};
use crate::mapping::convert;
use crate::mapping::examples::{Ending, Example, Expectation, Place, Sample};

const RECORD_KEYS: &[&str] = &["attributes", "avps", "outcome"];
const RECORDS_MAX: usize = 10_000;

impl Compiler<'_> {
    pub fn examples(&self, list: &Node) -> Result<Vec<Example>> {
        let (mut examples, mut count) = (Vec::new(), 0);
        for node in list.items() {
            let fields = node.fields(&[&["name", "records"], RECORD_KEYS].concat())?;
            let records =
                match (fields.get("records"), RECORD_KEYS.iter().find_map(|key| fields.get(key))) {
                    (Some(_), Some(stray)) => {
                        return Err(stray.error("this key belongs in an entry of `records`"));
                    }
                    (Some(records), None) => {
                        records.some_items(|node| self.sample(node, &node.fields(RECORD_KEYS)?))?
                    }
                    (None, _) => vec![self.sample(&node, &fields)?],
                };
            count += records.len();
            if count > RECORDS_MAX {
                return Err(node.error(format!("examples may have at most {RECORDS_MAX} records")));
            }
            examples.push(Example {
                name: fields.optional("name", Node::text)?.map(String::from),
                records,
            });
        }
        Ok(examples)
    }

    fn sample(&self, node: &Node, fields: &Fields) -> Result<Sample> {
        let mut builder = PacketBuilder::new(&self.dictionaries.radius);
        let attributes = fields.require("attributes")?.entries()?;
        for (name, values) in &attributes {
            for value in values.items() {
                match Attribute::named(self.own_dictionary, name) {
                    Some(own) => builder.add_text(&own, value.text()?),
                    None => builder.add(name, value.text()?),
                }
                .map_err(|error| value.error(error.to_string()))?;
            }
        }
        if !attributes.iter().any(|(name, _)| name.eq_ignore_ascii_case("Acct-Session-Id")) {
            builder
                .add("Acct-Session-Id", "example")
                .map_err(|error| node.error(error.to_string()))?;
        }
        let ending =
            fields.optional("outcome", |node| node.choice(&Ending::NAMES))?.unwrap_or(Ending::Sent);
        let mut expectations = Vec::new();
        match (fields.get("avps"), ending) {
            (Some(avps), Ending::Sent) => self.expectations(avps, &[], &mut expectations)?,
            (Some(avps), _) => return Err(avps.error("a record that is not sent has no AVPs")),
            (None, _) => {}
        }
        Ok(Sample { place: Place::of(node), packet: builder.finish(), ending, expectations })
    }

    /// A key is an AVP, or a path to one. A map under it is about the members of a group.
    fn expectations(
        &self,
        map: &Node,
        within: &[(u32, u32)],
        out: &mut Vec<Expectation>,
    ) -> Result<()> {
        for (key, node) in map.entries()? {
            let (groups, last) = key.rsplit_once('/').unwrap_or(("", key));
            let mut path = within.to_vec();
            for name in groups.split_terminator('/') {
                let group = self.avp_named(name, &node)?;
                if group.data_type != AvpType::Grouped {
                    return Err(node.error(format!("{} is not a Grouped AVP", group.name)));
                }
                path.push((group.head.vendor, group.head.code));
            }
            let avp = self.avp_named(last, &node)?;
            path.push((avp.head.vendor, avp.head.code));
            if avp.data_type == AvpType::Grouped && !node.items().is_empty() {
                self.expectations(&node, &path, out)?;
                continue;
            }
            let values =
                node.items().iter().map(|value| expected(value, avp)).collect::<Result<_>>()?;
            out.push(Expectation { place: Place::of(&node), path, values });
        }
        Ok(())
    }
}

/// The value as it is written, and the data that it may stand for.
fn expected(node: &Node, avp: &AvpDefinition) -> Result<(String, Vec<Vec<u8>>)> {
    let (text, mut forms) = (node.text()?, vec![constant(node, avp)?]);
    if avp.data_type == AvpType::OctetString {
        let mut octets = Vec::new();
        if text.starts_with("0x") && convert::unhex(text.as_bytes(), &mut octets).is_some() {
            forms.push(octets);
        }
        let address = text.parse::<IpAddr>().ok().map(convert::with_family);
        forms.extend(address.map(|(data, length)| data[2..length].to_vec()));
    }
    Ok((text.into(), forms))
}
