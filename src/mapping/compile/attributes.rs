//! The names of attributes, and what becomes of each attribute of a record.

use foldhash::HashMap;

use super::{Compiler, Result};
use crate::diameter::AvpHead;
use crate::dictionary::{AttributeDefinition, AttributeId, AttributeType, AvpType};
use crate::input::suggestion;
use crate::input::yaml::Node;
use crate::mapping::convert::{self, Target};
use crate::mapping::plan::{Fate, Slot, Treatment, Treatments};
use crate::radius::attr;

/// RFC 4005 §9.4: these codes must not appear in a Diameter message.
const NEVER_PASSED: [u8; 13] = [0, 3, 26, 29, 40, 42, 43, 47, 48, 49, 52, 53, 80];

const READ_BY_THE_GATEWAY: [u8; 5] = [
    attr::PROXY_STATE,
    attr::ACCT_STATUS_TYPE,
    attr::ACCT_DELAY_TIME,
    attr::EVENT_TIMESTAMP,
    attr::MESSAGE_AUTHENTICATOR,
];

/// Kamailio can send text in its place, which a mapping reads under a name of its own.
fn is_text_timestamp(attribute: &AttributeDefinition) -> bool {
    attribute.id == AttributeId::Standard(attr::EVENT_TIMESTAMP)
        && attribute.data_type == AttributeType::Text
}

impl<'a> Compiler<'a> {
    pub fn attribute(&self, node: &Node) -> Result<&'a AttributeDefinition> {
        self.attribute_named(node.text()?, node)
    }

    pub fn attribute_named(&self, name: &str, node: &Node) -> Result<&'a AttributeDefinition> {
        let dictionaries = [self.own_dictionary, &self.dictionaries.radius];
        match dictionaries.iter().find_map(|dictionary| dictionary.by_name(name)) {
            Some(AttributeDefinition {
                id: AttributeId::Standard(attr::VENDOR_SPECIFIC), ..
            }) => Err(node.expected("the name of one vendor attribute, such as Cisco-AVPair")),
            Some(definition) => Ok(definition),
            None => {
                if let Some(obstacle) = dictionaries.iter().find_map(|own| own.obstacle(name)) {
                    return Err(node.error(format!("`{}` {obstacle}", name.escape_debug())));
                }
                let attributes = dictionaries.iter().flat_map(|dictionary| dictionary.attributes());
                let names = attributes.map(|known| known.name.as_str());
                let names = names.chain(self.values.keys().map(String::as_str));
                let hint =
                    suggestion(name, names.chain(["record_type", "record_number", "has", "lacks"]));
                Err(node.error(format!("unknown RADIUS attribute `{}`{hint}", name.escape_debug())))
            }
        }
    }

    /// Several names may share a number. The one that the mapping uses says how it is read.
    pub fn slot(&mut self, node: &Node, attribute: &'a AttributeDefinition) -> Result<Slot> {
        if matches!(attribute.id, AttributeId::Standard(kind) if attr::is_password(kind)) {
            return Err(node.error("passwords are never stored, so they cannot be mapped"));
        }
        let place = |of: &AttributeDefinition| (of.id, is_text_timestamp(of));
        let Some(slot) = self.slots.iter().position(|other| place(other) == place(attribute))
        else {
            self.slots.push(attribute);
            return Ok(self.slots.len() - 1);
        };
        let other = self.slots[slot];
        if (other.data_type, other.has_tag) != (attribute.data_type, attribute.has_tag) {
            let name = other.name.escape_debug();
            return Err(
                node.error(format!("another row reads this number as {name}, of another type"))
            );
        }
        Ok(slot)
    }

    /// Hides the attribute from the rows of the files that `layer` extends, and yields to a row
    /// of one that extends it.
    pub fn drop_attribute(&mut self, node: &Node, layer: usize) -> Result<()> {
        let id = self.attribute(node)?.id;
        match self.taken.get(&id).map(|taker| taker.cmp(&layer)) {
            Some(std::cmp::Ordering::Equal) => {
                return Err(node
                    .error("a row takes its value from this attribute, so it cannot be dropped"));
            }
            Some(std::cmp::Ordering::Greater) => {}
            Some(std::cmp::Ordering::Less) | None => _ = self.dropped.insert(id),
        }
        Ok(())
    }

    pub fn treatments(&self, passes_unmapped: bool) -> Treatments {
        let treatment = |id, definition| self.treatment(id, definition, passes_unmapped);
        let mut standard =
            Vec::from_iter((0..=u8::MAX).map(|kind| treatment(AttributeId::Standard(kind), None)));
        let mut nested = HashMap::default();
        let known = self.dictionaries.radius.builtin_attributes();
        let named = self.dropped.iter().chain(&self.encrypted);
        for &id in named.filter(|id| !matches!(id, AttributeId::Standard(_))) {
            nested.insert(id, treatment(id, None));
        }
        for definition in
            known.chain(self.slots.iter().copied()).filter(|known| !is_text_timestamp(known))
        {
            let treatment = treatment(definition.id, Some(definition));
            match definition.id {
                AttributeId::Standard(kind) => standard[usize::from(kind)] = treatment,
                // One that the mapping does not name shares the fate of its envelope.
                AttributeId::Extended { .. } if treatment.is_unnamed => {}
                id => drop(nested.insert(id, treatment)),
            }
        }
        let text_timestamp =
            self.slots.iter().position(|known| is_text_timestamp(known)).map(|slot| Treatment {
                data_type: AttributeType::Text,
                fate: Fate::Rows(slot),
                ..standard[usize::from(attr::EVENT_TIMESTAMP)]
            });
        let mut vendor_formats = self.dictionaries.radius.vendor_formats().clone();
        vendor_formats.extend(self.own_dictionary.vendor_formats());
        Treatments { standard, nested, text_timestamp, vendor_formats }
    }

    fn treatment(
        &self,
        id: AttributeId,
        definition: Option<&AttributeDefinition>,
        passes_unmapped: bool,
    ) -> Treatment {
        let data_type = definition.map_or(AttributeType::Octets, |known| known.data_type);
        let slot = self.slots.iter().position(|known| known.id == id && !is_text_timestamp(known));
        let (is_taken, is_dropped) = (self.taken.contains_key(&id), self.dropped.contains(&id));
        let is_hidden = is_taken && is_dropped;
        let is_dropped = is_dropped || self.encrypted.contains(&id);
        let pass =
            (passes_unmapped && !is_taken && !is_dropped).then(|| self.passed_as(id, data_type));
        let fate = match (slot.filter(|_| !is_hidden), pass.flatten()) {
            (Some(slot), Some(target)) => Fate::Both(slot, target),
            (Some(slot), None) => Fate::Rows(slot),
            (None, Some(target)) => Fate::Pass(target),
            (None, None) => Fate::Drop,
        };
        let is_consumed = match id {
            AttributeId::Standard(kind) => {
                attr::is_password(kind) || READ_BY_THE_GATEWAY.contains(&kind)
            }
            _ => false,
        };
        let is_unnamed = !(is_consumed || is_taken || is_dropped || slot.is_some());
        Treatment {
            id,
            is_unnamed,
            data_type,
            has_tag: definition.is_some_and(|known| known.has_tag),
            fate,
        }
    }

    fn passed_as(&self, id: AttributeId, from: AttributeType) -> Option<Target> {
        let (vendor, code) = match id {
            AttributeId::Standard(kind)
                if !attr::is_password(kind) && !NEVER_PASSED.contains(&kind) =>
            {
                (0, kind.into())
            }
            AttributeId::Vendor { vendor, kind } => (vendor, kind),
            _ => return None,
        };
        // The row replaces the attribute. Servers refuse an ACR with two User-Names.
        if self.written.contains(&(vendor, code)) {
            return None;
        }
        let known =
            self.dictionaries.diameter.builtin_by_code(vendor, code).map(|avp| avp.data_type);
        let plain =
            if from == AttributeType::Text { AvpType::Utf8String } else { AvpType::OctetString };
        let data_type = known.filter(|&to| convert::is_possible(from, to)).unwrap_or(plain);
        Some(Target { head: AvpHead { code, vendor, is_mandatory: false }, data_type })
    }
}
