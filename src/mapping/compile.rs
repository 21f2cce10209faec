//! Reading a mapping file, checking its names and types, and making the plan.

use std::net::IpAddr;

use foldhash::{HashMap, HashSet};

use super::convert::{self, Target};
use super::plan::{Fate, FromAttribute, Plan, Row, RowIndex, Slot, Source, Table, Treatment};
use crate::diameter::base::Application;
use crate::diameter::codes::avp;
use crate::diameter::{self, AvpHead};
use crate::dictionary::{
    AttributeDefinition, AttributeId, AttributeType, AvpDefinition, AvpType, Dictionaries,
};
use crate::input::yaml::{Document, Fields, Node};
use crate::input::{FileError, suggestion};
use crate::radius::attr;

pub const DEFAULT_MAPPING: &str = include_str!("../../mappings.yaml");
const DEFAULT_NAME: &str = "builtin:default";

/// RFC 4005 §9.4: these codes must not appear in a Diameter message.
const NEVER_PASSED: [u8; 13] = [0, 3, 26, 29, 40, 42, 43, 47, 48, 49, 52, 53, 80];

const READ_BY_THE_GATEWAY: [u8; 5] = [
    attr::PROXY_STATE,
    attr::ACCT_STATUS_TYPE,
    attr::ACCT_DELAY_TIME,
    attr::EVENT_TIMESTAMP,
    attr::MESSAGE_AUTHENTICATOR,
];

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

const ROW_KEYS: &[&str] = &[
    "avp",
    "from",
    "value",
    "group",
    "high",
    "table",
    "default",
    "repeat",
    "per",
    "when",
    "required",
    "mandatory",
];
/// With these two, no ACR can outgrow the 24 bits of its length: a row gets 32KiB of it, and one
/// that could write more counts as several.
const ROWS_MAX: usize = 500;
const CONSTANT_BYTES_MAX: usize = 4096;
/// RFC 2868 §3.
const TAGS: usize = 32;

const HAS_AN_ENTRY: &str = "this value already has an entry, under another name";

type Result<T> = std::result::Result<T, FileError>;

pub fn compile(file: &str, text: &str, dictionaries: &Dictionaries) -> Result<Plan> {
    let (document, default) =
        (Document::parse(file, text)?, Document::parse(DEFAULT_NAME, DEFAULT_MAPPING)?);
    let keys = ["application", "record_type", "avps", "unmapped", "drop", "tables"];
    let (top, default) = (document.root().fields(&keys)?, default.root().fields(&keys)?);
    let mut compiler = Compiler {
        dictionaries,
        tables: HashMap::default(),
        fates: HashMap::default(),
        written: HashSet::default(),
        slots: Vec::new(),
        rows: 0,
    };
    for tables in [default.get("tables"), top.get("tables")].into_iter().flatten() {
        compiler.tables.extend(tables.entries()?);
    }

    let (record_types, other_record_type) = compiler.record_types(top.require("record_type")?)?;
    let rows: Vec<Row> = top
        .require("avps")?
        .items()
        .iter()
        .map(|row| compiler.row(row, true))
        .collect::<Result<_>>()?;
    for name in top.get("drop").map(Node::items).unwrap_or_default() {
        if let Some(Fate::Rows(_)) =
            compiler.fates.insert(compiler.attribute(&name)?.id, Fate::Drop)
        {
            return Err(
                name.error("a row takes its value from this attribute, so it cannot be dropped")
            );
        }
    }
    let passes_unmapped =
        top.optional("unmapped", |n| n.choice(&[("pass", true), ("drop", false)]))?.unwrap_or(true);

    let mut standard: Vec<_> = (0..=u8::MAX)
        .map(|kind| compiler.treatment(AttributeId::Standard(kind), None, passes_unmapped))
        .collect();
    let mut nested = HashMap::default();
    for definition in dictionaries.radius.attributes() {
        let treatment = compiler.treatment(definition.id, Some(definition), passes_unmapped);
        match definition.id {
            AttributeId::Standard(kind) => standard[usize::from(kind)] = treatment,
            // One that the mapping does not name shares the fate of its envelope.
            id @ AttributeId::Extended { .. } if !compiler.fates.contains_key(&id) => {}
            id => drop(nested.insert(id, treatment)),
        }
    }
    let what = "an application id such as 3, or a vendor's such as 10415/16777238";
    let application = top.require("application")?;
    let plan = Plan {
        uses_deltas: false,
        application: application.convert(what, read_application)?,
        record_types,
        other_record_type,
        index: RowIndex::new(&rows, compiler.slots.len()),
        shortcuts: rows.iter().map(Row::shortcut).collect(),
        rows,
        slots: compiler.slots,
        standard,
        nested,
        vendor_formats: dictionaries.radius.vendor_formats().clone(),
        passes_unmapped,
    };
    if plan.application.vendor != 0 && plan.writes(avp::VENDOR_SPECIFIC_APPLICATION_ID) {
        return Err(application
            .error("with a vendor here, no row may write Vendor-Specific-Application-Id"));
    }
    Ok(plan)
}

fn read_application(text: &str) -> Option<Application> {
    let (vendor, id) = text.split_once('/').unwrap_or(("0", text));
    Some(Application {
        vendor: vendor.parse().ok()?,
        id: id.parse().ok().filter(|id| (1..u32::MAX).contains(id))?,
    })
}

struct Compiler<'a> {
    dictionaries: &'a Dictionaries,
    tables: HashMap<&'a str, Node<'a>>,
    /// The attributes that the file names.
    fates: HashMap<AttributeId, Fate>,
    /// The vendor and code of each AVP that a row writes outside any group.
    written: HashSet<(u32, u32)>,
    slots: Vec<AttributeId>,
    rows: usize,
}

impl<'a> Compiler<'a> {
    fn attribute(&self, node: &Node) -> Result<&'a AttributeDefinition> {
        let (name, radius) = (node.text()?, &self.dictionaries.radius);
        match radius.by_name(name) {
            Some(AttributeDefinition {
                id: AttributeId::Standard(attr::VENDOR_SPECIFIC), ..
            }) => Err(node.expected("the name of one vendor attribute, such as Cisco-AVPair")),
            Some(definition) => Ok(definition),
            None => {
                let hint = suggestion(name, radius.attributes().map(|known| known.name.as_str()));
                Err(node.error(format!("unknown RADIUS attribute `{}`{hint}", name.escape_debug())))
            }
        }
    }

    fn avp(&self, node: &Node) -> Result<&'a AvpDefinition> {
        let (name, diameter) = (node.text()?, &self.dictionaries.diameter);
        diameter.by_name(name).ok_or_else(|| {
            node.error(format!(
                "unknown AVP `{}`{}",
                name.escape_debug(),
                suggestion(name, diameter.names())
            ))
        })
    }

    fn slot(&mut self, node: &Node, attribute: &AttributeDefinition) -> Result<Slot> {
        if matches!(attribute.id, AttributeId::Standard(kind) if attr::is_password(kind)) {
            return Err(node.error("passwords are never stored, so they cannot be mapped"));
        }
        if let Some(Fate::Rows(slot)) = self.fates.get(&attribute.id) {
            return Ok(*slot);
        }
        self.fates.insert(attribute.id, Fate::Rows(self.slots.len()));
        self.slots.push(attribute.id);
        Ok(self.slots.len() - 1)
    }

    fn record_types(&self, node: &Node) -> Result<(Vec<(u32, u32)>, u32)> {
        let status = (self.dictionaries.radius.by_name("Acct-Status-Type"))
            .ok_or_else(|| node.error("the dictionary lacks Acct-Status-Type"))?;
        let (mut listed, mut other) = (Vec::new(), None);
        for (key, value) in node.entries()? {
            match table_key(key, &value, status)? {
                Some(status) => {
                    let status = u32::try_from(status)
                        .map_err(|_| value.error("Acct-Status-Type cannot have this value"))?;
                    if listed.iter().any(|(earlier, _)| *earlier == status) {
                        return Err(value.error(HAS_AN_ENTRY));
                    }
                    listed.push((status, record_type(&value)?));
                }
                None => other = Some(record_type(&value)?),
            }
        }
        Ok((listed, other.ok_or_else(|| node.error("the key `other` is missing"))?))
    }

    fn count_rows(&mut self, rows: usize, node: &Node) -> Result<()> {
        self.rows += rows;
        if self.rows <= ROWS_MAX {
            return Ok(());
        }
        Err(node.error(format!(
            "a mapping may have at most {ROWS_MAX} rows, and one that repeats a constant \
             (under `per`, or from a table) counts as several"
        )))
    }

    fn row(&mut self, node: &Node<'a>, is_top_level: bool) -> Result<Row> {
        self.count_rows(1, node)?;
        let fields = node.fields(ROW_KEYS)?;
        let avp = self.avp(fields.require("avp")?)?;
        if is_top_level && avp.head.vendor == 0 && WRITTEN_BY_THE_GATEWAY.contains(&avp.head.code) {
            return Err(node.error(format!("the gateway writes {} itself", avp.name)));
        }
        if is_top_level {
            self.written.insert((avp.head.vendor, avp.head.code));
        }
        for (key, needs) in [
            ("high", "from"),
            ("table", "from"),
            ("default", "from"),
            ("repeat", "from"),
            ("per", "group"),
        ] {
            if let (Some(stray), None) = (fields.get(key), fields.get(needs)) {
                return Err(stray.error(format!("this key only goes with `{needs}`")));
            }
        }
        let source = match (fields.get("from"), fields.get("value"), fields.get("group")) {
            (Some(from), None, None) => {
                Source::Attribute(self.attribute_source(from, &fields, avp)?)
            }
            (None, Some(value), None) => Source::Constant(constant(value, avp)?),
            (None, None, Some(group)) => self.group(group, &fields, avp)?,
            _ => return Err(node.expected("exactly one of `from`, `value` and `group`")),
        };
        let record_types = fields.optional("when", |when| {
            let types =
                when.fields(&["record_type"])?.require("record_type")?.some_items(record_type)?;
            Ok(types.iter().fold(0, |bits, record_type| bits | 1 << record_type))
        })?;
        let is_mandatory =
            fields.optional("mandatory", Node::flag)?.unwrap_or(avp.head.is_mandatory);
        Ok(Row {
            name: avp.name.clone(),
            target: Target { head: AvpHead { is_mandatory, ..avp.head }, data_type: avp.data_type },
            source,
            record_types: record_types.unwrap_or(u8::MAX),
            is_required: fields.flag("required")?,
        })
    }

    fn attribute_source(
        &mut self,
        from: &Node,
        fields: &Fields,
        avp: &AvpDefinition,
    ) -> Result<FromAttribute> {
        let attribute = self.attribute(from)?;
        let table = fields.optional("table", |name| self.table(name, attribute, avp))?;
        if table.is_none() && !convert::is_possible(attribute.data_type, avp.data_type) {
            let (from_type, to_type) = (attribute.data_type, avp.data_type);
            return Err(from.error(format!(
                "{} ({from_type:?}) cannot become {} ({to_type:?})",
                attribute.name, avp.name
            )));
        }
        let high_slot = fields.optional("high", |node| {
            let high = self.attribute(node)?;
            let are_halves =
                [attribute, high].iter().all(|half| half.data_type == AttributeType::Unsigned(4));
            if !are_halves || avp.data_type != AvpType::Unsigned64 || table.is_some() {
                return Err(node.error(
                    "this joins two 32-bit integers into an Unsigned64 AVP, with no table",
                ));
            }
            self.slot(node, high)
        })?;
        let repeats = fields.flag("repeat")?;
        if let (true, Some(table)) = (repeats, &table) {
            // A packet can hold an attribute 1,358 times.
            let longest = table.entries.values().chain(&table.other).map(Vec::len).max();
            self.count_rows(longest.unwrap_or(0) / 8, from)?;
        }
        Ok(FromAttribute {
            slot: self.slot(from, attribute)?,
            data_type: attribute.data_type,
            high_slot,
            table,
            default: fields.optional("default", |value| constant(value, avp))?,
            repeats,
        })
    }

    fn table(
        &self,
        node: &Node,
        attribute: &AttributeDefinition,
        avp: &AvpDefinition,
    ) -> Result<Box<Table>> {
        let name = node.text()?;
        let source = self.tables.get(name).ok_or_else(|| {
            node.error(format!(
                "unknown table `{}`{}",
                name.escape_debug(),
                suggestion(name, self.tables.keys().copied())
            ))
        })?;
        if !convert::is_number(attribute.data_type) {
            return Err(node.error(format!(
                "a table needs an integer attribute, and {} is none",
                attribute.name
            )));
        }
        table(source, attribute, avp).map_err(|error| {
            if error.file != DEFAULT_NAME {
                return error;
            }
            // The operator cannot open that file, and the mistake is in the row.
            node.error(format!(
                "the shipped table `{name}` does not suit this row: {}",
                error.message
            ))
        })
    }

    fn group(&mut self, node: &Node<'a>, fields: &Fields, avp: &AvpDefinition) -> Result<Source> {
        if avp.data_type != AvpType::Grouped {
            return Err(node.error(format!("{} is not a Grouped AVP", avp.name)));
        }
        let rows_before = self.rows;
        let members = node.some_items(|member| self.row(member, false))?;
        let tagged_slots = fields.optional("per", |per| {
            per.choice(&[("tag", ())])?;
            let tagged: Vec<_> = (self.dictionaries.radius.attributes())
                .filter_map(|attribute| match self.fates.get(&attribute.id) {
                    Some(Fate::Rows(slot)) if attribute.has_tag && uses(&members, *slot) => {
                        Some(*slot)
                    }
                    _ => None,
                })
                .collect();
            if tagged.is_empty() {
                return Err(per.error("no member of this group has a tagged attribute"));
            }
            let written_once = members.iter().filter(|member| {
                matches!(&member.source, Source::Attribute(from) if tagged.contains(&from.slot) && from.default.is_none())
            });
            self.count_rows((self.rows - rows_before - written_once.count()) * (TAGS - 1), per)?;
            Ok(tagged)
        })?;
        Ok(Source::Group { members, tagged_slots })
    }

    fn treatment(
        &self,
        id: AttributeId,
        definition: Option<&AttributeDefinition>,
        passes_unmapped: bool,
    ) -> Treatment {
        let data_type = definition.map_or(AttributeType::Octets, |known| known.data_type);
        let pass = |vendor, code| {
            // The row replaces the attribute. Servers refuse an ACR with two User-Names.
            if self.written.contains(&(vendor, code)) {
                return Fate::Drop;
            }
            let known = self.dictionaries.diameter.by_code(vendor, code).map(|avp| avp.data_type);
            let plain = if data_type == AttributeType::Text {
                AvpType::Utf8String
            } else {
                AvpType::OctetString
            };
            let data_type =
                known.filter(|&to| convert::is_possible(data_type, to)).unwrap_or(plain);
            Fate::Pass(Target { head: AvpHead { code, vendor, is_mandatory: false }, data_type })
        };
        let fate = self.fates.get(&id).copied().unwrap_or_else(|| match id {
            AttributeId::Standard(kind) if attr::is_password(kind) => Fate::Drop,
            AttributeId::Standard(kind) if passes_unmapped && !NEVER_PASSED.contains(&kind) => {
                pass(0, kind.into())
            }
            AttributeId::Vendor { vendor, kind } if passes_unmapped => pass(vendor, kind),
            _ => Fate::Drop,
        });
        let is_consumed = matches!(id, AttributeId::Standard(kind) if attr::is_password(kind) || READ_BY_THE_GATEWAY.contains(&kind));
        let is_unnamed = !is_consumed && !self.fates.contains_key(&id);
        let has_tag = definition.is_some_and(|known| known.has_tag);
        Treatment { id, is_unnamed, data_type, has_tag, fate }
    }
}

fn uses(rows: &[Row], slot: Slot) -> bool {
    rows.iter().any(|row| match &row.source {
        Source::Constant(_) => false,
        Source::Attribute(from) => from.slot == slot,
        Source::Group { members, .. } => uses(members, slot),
    })
}

/// RFC 6733 §9.8.1.
fn record_type(node: &Node) -> Result<u32> {
    node.choice(&[
        ("EVENT_RECORD", 1),
        ("START_RECORD", 2),
        ("INTERIM_RECORD", 3),
        ("STOP_RECORD", 4),
    ])
}

fn table(
    source: &Node,
    attribute: &AttributeDefinition,
    avp: &AvpDefinition,
) -> Result<Box<Table>> {
    let mut table = Box::<Table>::default();
    for (key, value) in source.entries()? {
        let data = constant(&value, avp)?;
        let earlier = match table_key(key, &value, attribute)? {
            Some(number) => table.entries.insert(number, data),
            None => table.other.replace(data),
        };
        if earlier.is_some() {
            return Err(value.error(HAS_AN_ENTRY));
        }
    }
    Ok(table)
}

/// The value of `attribute` that a key names, or `None` for the key `other`.
fn table_key(key: &str, entry: &Node, attribute: &AttributeDefinition) -> Result<Option<i128>> {
    if key == "other" {
        return Ok(None);
    }
    attribute.values.number(key).map(i128::from).or(key.parse().ok()).map(Some).ok_or_else(|| {
        let hint = suggestion(key, attribute.values.names());
        entry.error(format!("expected a value of {}, a number or `other`{hint}", attribute.name))
    })
}

/// The data of `avp` for a value written in the file.
fn constant(node: &Node, avp: &AvpDefinition) -> Result<Vec<u8>> {
    let text = node.text()?;
    let number = avp.values.number(text).map(i128::from).or(text.parse().ok());
    let data = match avp.data_type {
        AvpType::OctetString | AvpType::Utf8String => {
            (text.len() <= CONSTANT_BYTES_MAX && !text.contains('\0')).then(|| text.into())
        }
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
            text.parse().ok().map(|unix| diameter::time_from_unix(unix).to_be_bytes().into())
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
