//! A compiled mapping: numbers and bytes only, with no name left to look up.

use foldhash::HashMap;

use super::convert::{Target, Verbatim};
use crate::diameter::AvpHead;
use crate::diameter::base::Application;
use crate::dictionary::{AttributeId, AttributeType, AvpType};
use crate::radius::nested::VendorFormat;

/// Numbers the attributes that rows take their values from.
pub type Slot = usize;

pub struct Plan {
    pub application: Application,
    /// A row wants the usage since the previous record, which sessions must then count.
    pub uses_deltas: bool,
    pub(super) record_types: Vec<(u32, u32)>,
    pub(super) other_record_type: u32,
    pub(super) rows: Vec<Row>,
    /// One for each of `rows`.
    pub(super) shortcuts: Vec<Shortcut>,
    /// The attribute of each slot.
    pub(super) slots: Vec<AttributeId>,
    pub(super) index: RowIndex,
    /// Indexed by attribute type.
    pub(super) standard: Vec<Treatment>,
    pub(super) nested: HashMap<AttributeId, Treatment>,
    pub(super) vendor_formats: HashMap<u32, VendorFormat>,
    pub(super) passes_unmapped: bool,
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
            match &row.source {
                _ if row.is_required => index.always |= bit,
                Source::Attribute(FromAttribute { slot, default: None, .. }) => {
                    index.by_slot[*slot] |= bit
                }
                Source::Group { tagged_slots: Some(slots), .. } => {
                    slots.iter().for_each(|&slot| index.by_slot[slot] |= bit)
                }
                _ => index.always |= bit,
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
    Drop,
}

pub struct Row {
    /// For messages only.
    pub name: String,
    pub target: Target,
    pub source: Source,
    /// Bit n is set if the row applies to Accounting-Record-Type n.
    pub record_types: u8,
    pub is_required: bool,
}

impl Row {
    pub fn applies_to(&self, record_type: u32) -> bool {
        self.record_types & 1 << record_type != 0
    }

    pub fn shortcut(&self) -> Shortcut {
        let Source::Attribute(from @ FromAttribute { table: None, .. }) = &self.source else {
            return Shortcut::None;
        };
        let (slot, head) = (from.slot, self.target.head);
        match (from.data_type, self.target.data_type, from.high_slot) {
            (AttributeType::Unsigned(4), AvpType::Unsigned64, high_slot) => {
                Shortcut::Widens { slot, head, high_slot }
            }
            (AttributeType::Date, AvpType::Time, None) => Shortcut::Dates { slot, head },
            (from, to, None) => Verbatim::between(from, to)
                .map_or(Shortcut::None, |test| Shortcut::Copies { slot, head, test }),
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
}

pub enum Source {
    Constant(Vec<u8>),
    Attribute(FromAttribute),
    /// With `tagged_slots`, one group is written for each tag that occurs in them.
    Group {
        members: Vec<Row>,
        tagged_slots: Option<Vec<Slot>>,
    },
}

pub struct FromAttribute {
    pub slot: Slot,
    pub data_type: AttributeType,
    pub high_slot: Option<Slot>,
    pub table: Option<Box<Table>>,
    /// The data to write if the attribute gives none.
    pub default: Option<Vec<u8>>,
    pub repeats: bool,
}

/// From an attribute's number to the finished data of an AVP.
#[derive(Default)]
pub struct Table {
    pub entries: HashMap<i128, Vec<u8>>,
    pub other: Option<Vec<u8>>,
}

impl Table {
    pub fn get(&self, number: i128) -> Option<&[u8]> {
        self.entries.get(&number).or(self.other.as_ref()).map(Vec::as_slice)
    }
}
