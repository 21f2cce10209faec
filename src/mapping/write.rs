//! Writing a plan's rows into an ACR.

use super::NoAcr;
use super::convert::{self, Target};
use super::evaluate::{Datum, Evaluator, Scope};
use super::plan::{Content, Per, Row, RowSet, Shortcut, Slot};
use super::value::Branch;
use crate::diameter::{Writer, time_from_unix};

/// Rows stop here. Those with a shortcut and the attributes passed on add less than this again.
const ACR_BYTES_MAX: usize = 1 << 20;

pub enum Fault<'a> {
    /// A required row has no value.
    Missing(&'a Row),
    TooLong,
}

impl From<Fault<'_>> for NoAcr {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Missing(row) => Self::MissingRequired(row.name.clone()),
            Fault::TooLong => Self::TooLong,
        }
    }
}

type Result<'a, T> = std::result::Result<T, Fault<'a>>;

/// The writing of one ACR.
pub struct Run<'a, 'w> {
    pub values: &'w mut Evaluator<'a>,
    pub writer: Writer<'w>,
}

impl<'a> Run<'a, '_> {
    pub fn put_plan(&mut self) -> Result<'a, ()> {
        let Evaluator { plan, gathered, record, record_type, .. } = *self.values;
        let wanted =
            (plan.index.always | gathered.rows) & plan.index.by_record_type[record_type as usize];
        for (mut rows, first) in [(wanted as u64, 0), ((wanted >> 64) as u64, 64)] {
            while rows != 0 {
                let index = first + rows.trailing_zeros() as usize;
                if self.take_shortcut(&plan.shortcuts[index]).is_none() {
                    self.put_rows(&plan.rows[index..=index], Scope::default())?;
                }
                rows &= rows - 1;
            }
        }
        if plan.rows.len() > RowSet::BITS as usize {
            self.put_rows(&plan.rows[RowSet::BITS as usize..], Scope::default())?;
        }
        for (item, target, id) in &gathered.passed {
            let (value, charset) = (gathered.value(item), record.traits.charset);
            if !convert::put(&mut self.writer, *target, value, item.data_type, charset) {
                self.values.remarks.unfit(*id);
            }
        }
        Ok(())
    }

    /// `None` if the case is not the usual one, and nothing was written.
    #[inline(always)]
    fn take_shortcut(&mut self, shortcut: &Shortcut) -> Option<()> {
        let gathered = self.values.gathered;
        match *shortcut {
            Shortcut::Copies { slot, head, test } => {
                let (rest, length) = gathered.only_value(slot)?;
                test.holds(&rest[..length], self.values.record.traits.charset)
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
            Shortcut::Word { head, word } => {
                self.writer.put_u32(head, word);
                Some(())
            }
            Shortcut::None => None,
        }
    }

    fn applies(&mut self, row: &'a Row, scope: Scope<'a>) -> bool {
        row.applies_to(self.values.record_type)
            && row.condition.as_ref().is_none_or(|condition| self.values.holds(condition, scope))
    }

    fn put_rows(&mut self, rows: &'a [Row], scope: Scope<'a>) -> Result<'a, ()> {
        for row in rows {
            if !self.applies(row, scope) {
                continue;
            }
            let start = self.writer.length();
            let is_written = match &row.content {
                Content::Value { value, repeats } => {
                    self.put_value(row.target, value, *repeats, scope)
                }
                Content::Group { members, per } => self.put_groups(row, members, per, scope)?,
            };
            if row.is_protected {
                self.writer.protect_from(start);
            }
            if self.writer.length() > ACR_BYTES_MAX {
                return Err(Fault::TooLong);
            }
            if row.is_required && !is_written {
                return Err(Fault::Missing(row));
            }
        }
        Ok(())
    }

    fn put_groups(
        &mut self,
        row: &Row,
        members: &'a [Row],
        per: &Per,
        scope: Scope<'a>,
    ) -> Result<'a, bool> {
        let (gathered, mut is_written) = (self.values.gathered, false);
        match per {
            Per::Record => return self.put_group(row, members, scope),
            Per::Occurrence(slot) => {
                for item in gathered.items(*slot) {
                    let scope = Scope { item: Some((*slot, item)), ..scope };
                    is_written |= self.put_group(row, members, scope)?;
                }
            }
            Per::Tag(slots) => {
                let mut tags = gathered.tags(slots);
                while tags != 0 {
                    let scope = Scope { tag: Some(tags.trailing_zeros() as u8), ..scope };
                    if self.put_group(row, members, scope)? {
                        is_written = true;
                    } else if self.values.plan.passes_unmapped {
                        self.pass_ungrouped(members, slots, scope);
                    }
                    tags &= tags - 1;
                }
            }
        }
        Ok(is_written)
    }

    fn put_group(&mut self, row: &Row, members: &'a [Row], scope: Scope<'a>) -> Result<'a, bool> {
        let group = self.writer.begin_group(row.target.head);
        match self.put_rows(members, scope) {
            Err(Fault::TooLong) => Err(Fault::TooLong),
            Ok(()) if self.writer.has_members(&group) => {
                self.writer.end_group(group);
                Ok(true)
            }
            _ => {
                self.writer.cancel_group(group);
                Ok(false)
            }
        }
    }

    /// The attributes of a tag that makes no whole group go on as if no row had named them.
    fn pass_ungrouped(&mut self, members: &'a [Row], tagged_slots: &[Slot], scope: Scope<'a>) {
        for member in members {
            if let Content::Value { value, repeats } = &member.content
                && value[0].slot().is_some_and(|slot| tagged_slots.contains(&slot))
                && self.applies(member, scope)
            {
                let mut target = member.target;
                target.head.is_mandatory = false;
                self.put_value(target, &value[..1], *repeats, scope);
            }
        }
    }

    fn put_value(
        &mut self,
        target: Target,
        value: &'a [Branch],
        repeats: bool,
        scope: Scope<'a>,
    ) -> bool {
        let Self { values, writer } = self;
        values.each(value, scope, repeats, |values, datum| match datum {
            Datum::Typed(span, from) => {
                convert::put(writer, target, values.bytes(span), from, values.record.traits.charset)
            }
            Datum::Ready(span) => {
                writer.put(target.head, values.bytes(span));
                true
            }
            Datum::Number(number) => convert::put_number(writer, target, number),
        })
    }
}
