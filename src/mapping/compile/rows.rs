//! Compiling rows.

use super::layers::RowText;
use super::values::VALUE_KEYS;
use super::{Compiler, Result};
use crate::diameter::AvpHead;
use crate::diameter::codes::avp;
use crate::dictionary::{AvpDefinition, AvpType};
use crate::input::yaml::Node;
use crate::mapping::convert::Target;
use crate::mapping::plan::{Content, Per, Row, Slot};
use crate::mapping::value::{Branch, Condition, Source};

const WRITTEN_BY_THE_GATEWAY: [u32; 8] = [
    avp::SESSION_ID,
    avp::ORIGIN_HOST,
    avp::ORIGIN_REALM,
    avp::DESTINATION_REALM,
    avp::ACCOUNTING_RECORD_TYPE,
    avp::ACCOUNTING_RECORD_NUMBER,
    avp::ACCT_APPLICATION_ID,
    avp::OC_SUPPORTED_FEATURES,
];

impl<'a> Compiler<'a> {
    pub fn top_row(&mut self, text: &RowText<'a>) -> Result<Row> {
        let AvpDefinition { head, name, .. } = self.avp(text.fields.require("avp")?)?;
        if head.vendor == 0 && WRITTEN_BY_THE_GATEWAY.contains(&head.code) {
            return Err(text.node.error(format!("the gateway writes {name} itself")));
        }
        self.written.insert((head.vendor, head.code));
        self.row(text)
    }

    fn row(&mut self, text: &RowText<'a>) -> Result<Row> {
        let RowText { node, fields, .. } = text;
        let avp = self.avp(fields.require("avp")?)?;
        for (key, needs) in [("repeat", "from"), ("per", "group")] {
            if let (Some(stray), None) = (fields.get(key), fields.get(needs)) {
                return Err(stray.error(format!("this key only goes with `{needs}`")));
            }
        }
        let content = match fields.get("group") {
            Some(group) => self.group(text, group, avp)?,
            None => {
                let drafts = self.drafts(node, fields)?;
                let value = drafts.into_iter().map(|draft| self.for_avp(draft, avp, text.layer));
                Content::Value {
                    value: value.collect::<Result<_>>()?,
                    repeats: fields.flag("repeat")?,
                }
            }
        };
        // The row index knows the record types, so that test need not be made for each record.
        let (mut record_types, mut condition) =
            (u8::MAX, fields.optional("when", |when| self.condition(when))?);
        if let Some(Condition::All(tests)) = &mut condition {
            tests.retain(|test| match test {
                Condition::RecordType(types) => {
                    record_types = *types;
                    false
                }
                _ => true,
            });
        }
        condition.take_if(|rest| matches!(rest, Condition::All(tests) if tests.is_empty()));
        let is_mandatory =
            fields.optional("mandatory", Node::flag)?.unwrap_or(avp.head.is_mandatory);
        Ok(Row {
            name: avp.name.clone(),
            target: Target { head: AvpHead { is_mandatory, ..avp.head }, data_type: avp.data_type },
            content,
            record_types,
            condition,
            is_required: fields.flag("required")?,
            is_protected: fields.flag("protected")?,
        })
    }

    fn group(&mut self, text: &RowText<'a>, node: &Node, avp: &AvpDefinition) -> Result<Content> {
        if avp.data_type != AvpType::Grouped {
            return Err(node.error(format!("{} is not a Grouped AVP", avp.name)));
        }
        let mut stray = VALUE_KEYS.iter().filter(|&&key| key != "when");
        if let Some(stray) = stray.find_map(|key| text.fields.get(key)) {
            return Err(stray.error("this key does not go with `group`"));
        }
        let members =
            text.members.iter().map(|member| self.row(member)).collect::<Result<Vec<_>>>()?;
        let Some(node) = text.fields.get("per") else {
            return Ok(Content::Group { members, per: Per::Record });
        };
        let per = if node.text()?.eq_ignore_ascii_case("tag") {
            let is_tagged = |slot: &Slot| self.slots[*slot].has_tag && uses(&members, *slot);
            let tagged = Vec::from_iter((0..self.slots.len()).filter(is_tagged));
            if tagged.is_empty() {
                return Err(node.error("no member of this group has a tagged attribute"));
            }
            Per::Tag(tagged)
        } else {
            Per::Occurrence(self.slot(node, self.attribute(node)?)?)
        };
        let group = Content::Group { members, per };
        if rounds(&group) > OCCURRENCES_MAX {
            return Err(node.error(
                "a group that repeats cannot hold another that repeats, unless both go by tag",
            ));
        }
        Ok(group)
    }
}

/// How often a packet can hold an attribute.
const OCCURRENCES_MAX: usize = 1358;
/// RFC 2868 §3.
const TAGS: usize = 32;

/// How often the innermost row may be looked at for one record.
fn rounds(content: &Content) -> usize {
    let Content::Group { members, per } = content else { return 1 };
    let inner = members.iter().map(|member| rounds(&member.content)).max().unwrap_or(1);
    match per {
        Per::Record => inner,
        Per::Tag(_) => inner * TAGS,
        Per::Occurrence(_) => inner * OCCURRENCES_MAX,
    }
}

fn uses(rows: &[Row], slot: Slot) -> bool {
    fn reads(branch: &Branch, slot: Slot) -> bool {
        match &branch.source {
            Source::Template(parts) => parts.iter().flatten().any(|part| reads(part, slot)),
            _ => branch.slot() == Some(slot),
        }
    }
    rows.iter().any(|row| match &row.content {
        Content::Value { value, .. } => value.iter().any(|branch| reads(branch, slot)),
        Content::Group { members, .. } => uses(members, slot),
    })
}
