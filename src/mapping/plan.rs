//! A compiled mapping: numbers and bytes only, with no name left to look up.

use foldhash::HashMap;

use super::convert::{Target, Verbatim};
use crate::diameter::AvpHead;
use crate::diameter::base::Application;
use crate::dictionary::{AttributeId, AttributeType};
use crate::radius::nested::VendorFormat;

/// Numbers the attributes that rows take their values from.
pub type Slot = usize;

pub struct Plan {
    pub application: Application,
    pub(super) record_types: Vec<(u32, u32)>,
    pub(super) other_record_type: u32,
    pub(super) rows: Vec<Row>,
    /// One for each of `rows`.
    pub(super) shortcuts: Vec<Shortcut>,
    pub(super) slots: usize,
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

/// How one kind of attribute is read, and where it goes.
#[derive(Clone, Copy)]
pub struct Treatment {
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
        let Source::Attribute(from @ FromAttribute { default: None, .. }) = &self.source else {
            return Shortcut::None;
        };
        if self.is_required {
            return Shortcut::None;
        }
        let is_plain = from.table.is_none() && from.high_slot.is_none();
        match Verbatim::between(from.data_type, self.target.data_type).filter(|_| is_plain) {
            Some(test) => Shortcut::Copies {
                slot: from.slot,
                head: self.target.head,
                record_types: self.record_types,
                test,
            },
            None => Shortcut::Needs(from.slot),
        }
    }
}

/// What can be said of a row without looking at it. Most rows write nothing for a given record,
/// and most of the others copy a value.
#[derive(Clone, Copy)]
pub enum Shortcut {
    None,
    /// The row writes nothing unless this slot has an item.
    Needs(Slot),
    /// As `Needs`, and the slot's only item is the AVP's data if it passes the test.
    Copies {
        slot: Slot,
        head: AvpHead,
        record_types: u8,
        test: Verbatim,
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
