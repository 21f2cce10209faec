//! A compiled mapping: numbers and bytes only, with no name left to look up.

use foldhash::HashMap;
use regex::bytes::Regex;

use super::convert::{Target, Verbatim};
use super::examples::Example;
use super::times::Zones;
use super::value::{Branch, Condition, Source, Value};
use crate::diameter::AvpHead;
use crate::diameter::base::Application;
use crate::dictionary::{AttributeId, AttributeType, AvpType, RadiusDictionary};
use crate::input::FileError;
use crate::radius::nested::VendorFormat;

/// Numbers the attributes that rows take their values from.
pub type Slot = usize;

pub struct Plan {
    pub application: Application,
    /// A row wants the usage since the previous record, which sessions must then count.
    pub uses_deltas: bool,
    /// The attributes that the mapping file itself defines.
    pub dictionary: RadiusDictionary,
    pub(super) record_types: Vec<(u32, u32)>,
    pub(super) other_record_type: u32,
    pub(super) leave_out: Option<Condition>,
    pub(super) as_event: Option<Condition>,
    pub(super) rows: Vec<Row>,
    /// One for each of `rows`.
    pub(super) shortcuts: Vec<Shortcut>,
    pub(super) index: RowIndex,
    pub(super) treatments: Treatments,
    pub(super) passes_unmapped: bool,
    pub(super) patterns: Vec<Regex>,
    pub(super) zones: Zones,
    /// A fault in them is for `radiam check` to report. It does not stop the gateway.
    pub(super) examples: Result<Vec<Example>, FileError>,
}

pub struct Treatments {
    /// Indexed by attribute type.
    pub standard: Vec<Treatment>,
    pub nested: HashMap<AttributeId, Treatment>,
    /// For an Event-Timestamp that is not four bytes long.
    pub text_timestamp: Option<Treatment>,
    pub vendor_formats: HashMap<u32, VendorFormat>,
}

impl Plan {
    /// Whether a row writes this AVP of the base protocol, outside any group.
    pub fn writes(&self, code: u32) -> bool {
        self.rows.iter().any(|row| (row.target.head.vendor, row.target.head.code) == (0, code))
    }

    pub(super) fn record_type(&self, status: Option<u32>) -> u32 {
        let listed = self.record_types.iter().find(|(known, _)| Some(*known) == status);
        listed.map_or(self.other_record_type, |(_, record_type)| *record_type)
    }
}

/// Bit n stands for row n. Rows beyond these are always looked at.
pub type RowSet = u128;

/// Which rows can write anything for a record. Most cannot.
pub struct RowIndex {
    /// Whatever attributes it has.
    pub always: RowSet,
    /// If it has an item in this slot.
    pub by_slot: Vec<RowSet>,
    pub by_record_type: [RowSet; 8],
}

impl RowIndex {
    pub fn new(rows: &[Row], slots: usize) -> Self {
        let mut index = Self { always: 0, by_slot: vec![0; slots], by_record_type: [0; 8] };
        for (row, bit) in rows.iter().zip((0..RowSet::BITS).map(|n| 1 << n)) {
            match row.needs().filter(|_| !row.is_required) {
                Some(slots) => slots.into_iter().for_each(|slot| index.by_slot[slot] |= bit),
                None => index.always |= bit,
            }
            for (rows, record_type) in index.by_record_type.iter_mut().zip(0..) {
                *rows |= if row.applies_to(record_type) { bit } else { 0 };
            }
        }
        index
    }
}

/// How one kind of attribute is read, and where it goes.
#[derive(Clone, Copy)]
pub struct Treatment {
    pub id: AttributeId,
    /// Neither the mapping nor the gateway itself has a rule for it.
    pub is_unnamed: bool,
    pub data_type: AttributeType,
    pub has_tag: bool,
    pub fate: Fate,
}

#[derive(Clone, Copy)]
pub enum Fate {
    Rows(Slot),
    Pass(Target),
    /// The mapping only looks at it, or takes a part.
    Both(Slot, Target),
    Drop,
}

pub struct Row {
    /// For messages only.
    pub name: String,
    pub target: Target,
    pub content: Content,
    /// Bit n is set if the row applies to Accounting-Record-Type n.
    pub record_types: u8,
    /// The rest of its `when`.
    pub condition: Option<Condition>,
    pub is_required: bool,
    pub is_protected: bool,
}

impl Row {
    pub fn applies_to(&self, record_type: u32) -> bool {
        self.record_types & 1 << record_type != 0
    }

    /// The slots of which one must have an item for the row to write anything, if it has such.
    fn needs(&self) -> Option<Vec<Slot>> {
        match &self.content {
            Content::Value { value, .. } => value.iter().map(Branch::slot).collect(),
            Content::Group { per: Per::Tag(slots), .. } => Some(slots.clone()),
            Content::Group { per: Per::Occurrence(slot), .. } => Some(vec![*slot]),
            Content::Group { per: Per::Record, .. } => None,
        }
    }

    pub fn shortcut(&self) -> Shortcut {
        let Content::Value { value, .. } = &self.content else { return Shortcut::None };
        let (first, head) = (&value[0], self.target.head);
        if self.is_protected
            || self.condition.is_some()
            || !first.conditions.is_empty()
            || !first.steps.is_empty()
        {
            return Shortcut::None;
        }
        match (&first.source, self.target.data_type) {
            (Source::Constant(data), _) => data[..].try_into().map_or(Shortcut::None, |word| {
                Shortcut::Word { head, word: u32::from_be_bytes(word) }
            }),
            (&Source::Attribute { slot, data_type, high_slot }, to) => {
                match (data_type, to, high_slot) {
                    (AttributeType::Unsigned(4), AvpType::Unsigned64, _) => {
                        Shortcut::Widens { slot, head, high_slot }
                    }
                    (AttributeType::Date, AvpType::Time, None) => Shortcut::Dates { slot, head },
                    (from, to, None) => Verbatim::between(from, to)
                        .map_or(Shortcut::None, |test| Shortcut::Copies { slot, head, test }),
                    _ => Shortcut::None,
                }
            }
            _ => Shortcut::None,
        }
    }
}

/// What a row writes in the usual case, in which its slot has one item.
#[derive(Clone, Copy)]
pub enum Shortcut {
    None,
    /// The item as it stands, if it passes the test.
    Copies {
        slot: Slot,
        head: AvpHead,
        test: Verbatim,
    },
    /// A counter in 64 bits.
    Widens {
        slot: Slot,
        head: AvpHead,
        high_slot: Option<Slot>,
    },
    Dates {
        slot: Slot,
        head: AvpHead,
    },
    /// A constant of four bytes.
    Word {
        head: AvpHead,
        word: u32,
    },
}

pub enum Content {
    Value { value: Value, repeats: bool },
    Group { members: Vec<Row>, per: Per },
}

/// What a group is written once for.
pub enum Per {
    Record,
    /// Each tag that occurs in these slots.
    Tag(Vec<Slot>),
    Occurrence(Slot),
}
