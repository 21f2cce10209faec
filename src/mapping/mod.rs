//! From a record to an ACR, by a plan compiled from a mapping file.

mod compile;
mod convert;
mod gather;
mod nas_origin;
mod plan;
mod remarks;
#[cfg(test)]
mod tests;

use std::sync::Arc;

pub use compile::{DEFAULT_MAPPING, compile};
pub use plan::Plan;
pub use remarks::Remark;

use crate::diameter::base::Origin;
use crate::diameter::codes::{avp, command, flag};
use crate::diameter::{AvpHead, Header, Writer, time_from_unix};
use crate::dictionary::AttributeId;
use crate::record::Record;
use convert::Target;
use gather::{Gathered, Item};
use nas_origin::NasOrigin;
use plan::{FromAttribute, Row, RowSet, Shortcut, Slot, Source};
use remarks::Remarks;

/// OLR_DEFAULT_ALGO (RFC 7683 §7.2).
const LOSS_ALGORITHM: u64 = 1;

/// What an ACR needs beside its record. It differs from one attempt to the next.
pub struct Envelope<'a> {
    pub origin: &'a Origin,
    /// The NAS is the Origin-Host, and `origin` an agent on the way (RFC 4005 §9.1).
    pub is_from_nas: bool,
    pub destination_realm: &'a [u8],
    pub destination_host: Option<&'a str>,
    /// Invites overload reports (RFC 7683 §5.1.1).
    pub supports_overload_control: bool,
    pub hop_by_hop: u32,
    pub is_retransmission: bool,
    /// Time in the spool, which Acct-Delay-Time grows by.
    pub held_secs: u32,
}

/// The record lacks the value for a row that is `required`.
#[derive(Debug, thiserror::Error)]
#[error("the mapping requires {0}, and the record has no value for it")]
pub struct MissingRequired(String);

/// A plan with the buffers to run it in.
pub struct Translator {
    plan: Arc<Plan>,
    gathered: Gathered,
    session_id: Vec<u8>,
}

impl Translator {
    pub fn new(plan: Arc<Plan>) -> Self {
        Self { gathered: Gathered::new(&plan), plan, session_id: Vec::new() }
    }

    /// One that also keeps `remarks`.
    pub fn with_remarks(plan: Arc<Plan>) -> Self {
        let mut translator = Self::new(plan);
        translator.gathered.remarks.list = Some(Vec::new());
        translator
    }

    /// About the last record that was translated, one for each occurrence. None after `new`.
    pub fn remarks(&self) -> impl Iterator<Item = Remark> {
        self.gathered.remarks.list.iter().flatten().copied()
    }

    /// Of the last record that was translated.
    pub fn session_id(&self) -> &[u8] {
        &self.session_id
    }

    /// Appends the ACR to `out`, and returns how many attributes were unfit for it.
    pub fn translate(
        &mut self,
        record: &Record,
        envelope: &Envelope,
        out: &mut Vec<u8>,
    ) -> Result<u32, MissingRequired> {
        let plan = &*self.plan;
        self.gathered.fill(plan, record, envelope.held_secs);
        record.write_session_id(&mut self.session_id);
        let record_type = plan.record_type(self.gathered.status);
        let retransmitted = if envelope.is_retransmission { flag::RETRANSMITTED } else { 0 };
        let header = Header {
            flags: flag::REQUEST | flag::PROXIABLE | retransmitted,
            command: command::ACCOUNTING,
            application: plan.application.id,
            hop_by_hop: envelope.hop_by_hop,
            end_to_end: record.end_to_end,
        };
        let start = out.len();
        let mut writer = Writer::new(out, header);
        writer.put(avp::SESSION_ID, &self.session_id);
        let nas = envelope.is_from_nas.then(|| NasOrigin::of(record, envelope.origin));
        nas.as_ref().map_or(envelope.origin, |nas| &nas.origin).put(&mut writer);
        writer
            .put(avp::DESTINATION_REALM, envelope.destination_realm)
            .put_u32(avp::ACCOUNTING_RECORD_TYPE, record_type)
            .put_u32(avp::ACCOUNTING_RECORD_NUMBER, record.number);
        plan.application.put(&mut writer);
        if let Some(host) = envelope.destination_host {
            writer.put(avp::DESTINATION_HOST, host.as_bytes());
        }

        let remarks = std::mem::take(&mut self.gathered.remarks);
        let mut run = Run {
            slots: &plan.slots,
            gathered: &self.gathered,
            record,
            record_type,
            passes_unmapped: plan.passes_unmapped,
            writer,
            remarks,
        };
        let outcome = run.put_plan(plan);
        for (item, pass, id) in &self.gathered.passed {
            run.put_item(item, *pass, *id);
        }
        if envelope.supports_overload_control {
            let features = run.writer.begin_group(AvpHead::optional(avp::OC_SUPPORTED_FEATURES));
            run.writer.put_u64(AvpHead::optional(avp::OC_FEATURE_VECTOR), LOSS_ALGORITHM);
            run.writer.end_group(features);
        }
        if let Some(nas) = nas {
            nas.put_path(&mut run.writer, record, envelope.origin);
        }
        let remarks = std::mem::take(&mut run.remarks);
        drop(run);
        let unfit = remarks.unfit;
        self.gathered.remarks = remarks;
        outcome.map(|()| unfit).map_err(|row| {
            out.truncate(start);
            MissingRequired(row.name.clone())
        })
    }
}

/// A translator for each plan that has been used. They are few.
#[derive(Default)]
pub struct Translators(Vec<Translator>);

impl Translators {
    #[inline]
    pub fn of(&mut self, plan: &Arc<Plan>) -> &mut Translator {
        let known = self.0.iter().position(|translator| Arc::ptr_eq(&translator.plan, plan));
        let index = known.unwrap_or_else(|| {
            self.0.push(Translator::new(plan.clone()));
            self.0.len() - 1
        });
        &mut self.0[index]
    }
}

/// The writing of one ACR.
struct Run<'a> {
    gathered: &'a Gathered,
    record: &'a Record<'a>,
    record_type: u32,
    passes_unmapped: bool,
    writer: Writer<'a>,
    slots: &'a [AttributeId],
    remarks: Remarks,
}

impl Run<'_> {
    fn put_plan<'r>(&mut self, plan: &'r Plan) -> Result<(), &'r Row> {
        let wanted = (plan.index.always | self.gathered.rows)
            & plan.index.by_record_type[self.record_type as usize];
        for (mut rows, first) in [(wanted as u64, 0), ((wanted >> 64) as u64, 64)] {
            while rows != 0 {
                let index = first + rows.trailing_zeros() as usize;
                if self.take_shortcut(&plan.shortcuts[index]).is_none() {
                    self.put_rows(&plan.rows[index..=index], None)?;
                }
                rows &= rows - 1;
            }
        }
        self.put_rows(plan.rows.get(RowSet::BITS as usize..).unwrap_or_default(), None)
    }

    /// `None` if the case is not the usual one, and nothing was written.
    #[inline(always)]
    fn take_shortcut(&mut self, shortcut: &Shortcut) -> Option<()> {
        let gathered = self.gathered;
        match *shortcut {
            Shortcut::Copies { slot, head, test } => {
                let (rest, length) = gathered.only_value(slot)?;
                test.holds(&rest[..length], self.record.traits.charset)
                    .then(|| self.writer.put_prefix(head, rest, length))
            }
            Shortcut::Widens { slot, head, high_slot } => {
                let high = high_slot
                    .filter(|&slot| gathered.has(slot))
                    .map_or(Some(0), |slot| gathered.only_word(slot))?;
                self.writer
                    .put_u64(head, u64::from(high) << 32 | u64::from(gathered.only_word(slot)?));
                Some(())
            }
            Shortcut::Dates { slot, head } => {
                self.writer.put_u32(head, time_from_unix(gathered.only_word(slot)?));
                Some(())
            }
            Shortcut::None => None,
        }
    }

    /// Fails with the first required row that has no value. Within `per: tag`, `tag` is the tag.
    fn put_rows<'r>(&mut self, rows: &'r [Row], tag: Option<u8>) -> Result<(), &'r Row> {
        for row in rows {
            if !row.applies_to(self.record_type) {
                continue;
            }
            let is_written = match &row.source {
                Source::Constant(data) => {
                    self.writer.put(row.target.head, data);
                    true
                }
                Source::Attribute(from) => {
                    let is_put =
                        self.gathered.has(from.slot) && self.put_attribute(row.target, from, tag);
                    if let (false, Some(data)) = (is_put, &from.default) {
                        self.writer.put(row.target.head, data);
                    }
                    is_put || from.default.is_some()
                }
                Source::Group { members, tagged_slots: None } => self.put_group(row, members, tag),
                Source::Group { members, tagged_slots: Some(slots) } => {
                    let (mut tags, mut is_written) = (self.gathered.tags(slots), false);
                    while tags != 0 {
                        let tag = Some(tags.trailing_zeros() as u8);
                        if self.put_group(row, members, tag) {
                            is_written = true;
                        } else if self.passes_unmapped {
                            self.pass_ungrouped(members, slots, tag);
                        }
                        tags &= tags - 1;
                    }
                    is_written
                }
            };
            if row.is_required && !is_written {
                return Err(row);
            }
        }
        Ok(())
    }

    fn put_group(&mut self, row: &Row, members: &[Row], tag: Option<u8>) -> bool {
        let group = self.writer.begin_group(row.target.head);
        let is_whole = self.put_rows(members, tag).is_ok() && self.writer.has_members(&group);
        if is_whole {
            self.writer.end_group(group);
        } else {
            self.writer.cancel_group(group);
        }
        is_whole
    }

    /// The attributes of a tag that makes no whole group go on as if no row had named them.
    fn pass_ungrouped(&mut self, members: &[Row], tagged_slots: &[Slot], tag: Option<u8>) {
        for member in members {
            if let Source::Attribute(from) = &member.source
                && tagged_slots.contains(&from.slot)
                && member.applies_to(self.record_type)
            {
                let mut target = member.target;
                target.head.is_mandatory = false;
                self.put_attribute(target, from, tag);
            }
        }
    }

    fn put_attribute(&mut self, target: Target, from: &FromAttribute, tag: Option<u8>) -> bool {
        let gathered = self.gathered;
        let mut is_written = false;
        for item in gathered
            .items(from.slot)
            .filter(|item| item.tag.is_none() || tag.is_none() || item.tag == tag)
        {
            let number = || convert::number(gathered.value(item), item.data_type);
            is_written |= if let Some(table) = &from.table {
                table.get(number()).map(|data| self.writer.put(target.head, data)).is_some()
            } else if let Some(slot) = from.high_slot {
                let high = gathered
                    .items(slot)
                    .next()
                    .map_or(0, |high| convert::number(gathered.value(high), high.data_type));
                convert::put_number(&mut self.writer, target, high << 32 | number())
            } else {
                self.put_item(item, target, self.slots[from.slot])
            };
            if is_written && !from.repeats {
                break;
            }
        }
        is_written
    }

    fn put_item(&mut self, item: &Item, target: Target, id: AttributeId) -> bool {
        let value = self.gathered.value(item);
        let fits = convert::put(
            &mut self.writer,
            target,
            value,
            item.data_type,
            self.record.traits.charset,
        );
        if !fits {
            self.remarks.unfit(id);
        }
        fits
    }
}
