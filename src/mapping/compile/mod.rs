//! Reading a mapping file, checking its names and types, and making the plan.

mod attributes;
mod conditions;
mod draft;
mod examples;
mod layers;
mod rows;
mod values;

use std::collections::BTreeMap;
use std::path::Path;

use foldhash::{HashMap, HashSet};
use regex::bytes::Regex;

use super::plan::{Plan, Row, RowIndex};
use super::profiles::{BUILTIN_PREFIX, DEFAULT_MAPPING, DEFAULT_NAME, UnknownProfile, profile};
use super::times::{self, Zones};
use super::value::Branch;
use crate::diameter::base::Application;
use crate::diameter::codes::avp;
use crate::dictionary::{
    AttributeDefinition, AttributeId, AvpDefinition, Dictionaries, RadiusDictionary,
};
use crate::input::yaml::{Document, Fields, Node};
use crate::input::{self, FileError, suggestion};
use crate::radius::{attr, status};
use draft::{Draft, HAS_AN_ENTRY};
use layers::FILE_KEYS;

type Result<T> = std::result::Result<T, FileError>;

/// The file or `builtin:NAME` that a key of a configuration gives.
pub fn compile_named(node: &Node, folder: &Path, dictionaries: &Dictionaries) -> Result<Plan> {
    let (file, text) = layers::read_named(node, folder)?;
    compile(&file, &text, dictionaries)
}

/// The file or `builtin:NAME` that a command line gives.
pub fn load(name: &str, dictionaries: &Dictionaries) -> Result<Plan> {
    if !name.starts_with(BUILTIN_PREFIX) {
        return compile(name, &input::read_text(Path::new(name))?, dictionaries);
    }
    let unknown = |error: UnknownProfile| FileError {
        file: name.into(),
        line: None,
        message: error.to_string(),
    };
    compile(name, profile(name).map_err(unknown)?.text, dictionaries)
}

/// A file that `text` extends is looked for next to `file`.
pub fn compile(file: &str, text: &str, dictionaries: &Dictionaries) -> Result<Plan> {
    let (chain, default) =
        (layers::read_chain(file, text)?, Document::parse(DEFAULT_NAME, DEFAULT_MAPPING)?);
    let files =
        chain.iter().map(|file| file.root().fields(FILE_KEYS)).collect::<Result<Vec<_>>>()?;
    let (top, default) = (&files[files.len() - 1], default.root().fields(FILE_KEYS)?);
    let latest = |key| files.iter().rev().find_map(|file| file.get(key));
    let own_dictionary = read_dictionary(&files)?;
    let tables = [entries(&[default], "tables")?, entries(&files, "tables")?].concat();
    let values = entries(&files, "values")?;
    let new_compiler = || Compiler {
        tables: tables.iter().cloned().collect(),
        values: values.iter().map(|(name, node)| (name.to_lowercase(), node.clone())).collect(),
        ..Compiler::new(dictionaries, &own_dictionary)
    };
    // A value that nothing uses is checked too, and leaves no trace in the plan.
    let mut checker = new_compiler();
    for (name, node) in checker.values.clone() {
        checker.named(&name, &node)?;
    }

    let mut compiler = new_compiler();
    let (record_types, other_record_type) = compiler.record_types(&files)?;
    let rows = layers::merge_rows(&files)?;
    let rows = rows.iter().map(|row| compiler.top_row(row)).collect::<Result<Vec<_>>>()?;
    let [leave_out, as_event] = ["leave_out", "as_event"].map(|key| {
        // An empty list lifts the rule of the file that this one extends.
        let node = latest(key).filter(|node| !node.items().is_empty());
        node.map(|node| compiler.condition(node)).transpose()
    });
    let (leave_out, as_event) = (leave_out?, as_event?);
    compiler.refuse_misspelt_values(&files)?;
    for (layer, file) in files.iter().enumerate() {
        for name in file.get("drop").map(Node::items).unwrap_or_default() {
            compiler.drop_attribute(&name, layer)?;
        }
    }
    let unmapped = latest("unmapped").map(|node| node.choice(&[("pass", true), ("drop", false)]));
    let passes_unmapped = unmapped.transpose()?.unwrap_or(true);

    let what = "an application id such as 3, or a vendor's such as 10415/16777238";
    let application = latest("application").map_or_else(|| top.require("application"), Ok)?;
    let plan = Plan {
        uses_deltas: compiler.uses_deltas,
        dictionary: RadiusDictionary::default(),
        application: application.convert(what, read_application)?,
        record_types,
        other_record_type,
        leave_out,
        as_event,
        index: RowIndex::new(&rows, compiler.slots.len()),
        shortcuts: rows.iter().map(Row::shortcut).collect(),
        rows,
        treatments: compiler.treatments(passes_unmapped),
        passes_unmapped,
        zones: read_zones(&files)?,
        examples: top.get("examples").map_or(Ok(Vec::new()), |node| compiler.examples(node)),
        patterns: compiler.patterns,
    };
    if plan.application.vendor != 0 && plan.writes(avp::VENDOR_SPECIFIC_APPLICATION_ID) {
        return Err(application
            .error("with a vendor here, no row may write Vendor-Specific-Application-Id"));
    }
    if let Some(rule) = latest("as_event").filter(|_| plan.as_event.is_some() && plan.uses_deltas) {
        return Err(rule.error(
            "an event stands for a whole session, so its rows need totals \
             (`from` and `high`) in place of `delta`",
        ));
    }
    if let Some((node, rule)) = latest("leave_out").zip(plan.leave_out.as_ref()) {
        let id = AttributeId::Standard(attr::ACCT_STATUS_TYPE);
        let slot = compiler.slots.iter().position(|known| known.id == id);
        let [interims, stops] = [status::INTERIM_UPDATE, status::STOP].map(|status| {
            rule.for_status(slot, status, plan.record_type(Some(status))) == Some(true)
        });
        if plan.uses_deltas && interims && !stops {
            return Err(node.error(
                "the Interims would take their usage with them, so the rows need totals \
                 (`from` and `high`) in place of `delta`",
            ));
        }
    }
    Ok(Plan { dictionary: own_dictionary, ..plan })
}

/// The entries under `key` in all the files. Of two with one name, the later counts.
fn entries<'a>(files: &[Fields<'a>], key: &str) -> Result<Vec<(&'a str, Node<'a>)>> {
    let each = files.iter().filter_map(|file| file.get(key)).map(Node::entries);
    Ok(each.collect::<Result<Vec<_>>>()?.concat())
}

fn read_dictionary(files: &[Fields]) -> Result<RadiusDictionary> {
    let mut dictionary = RadiusDictionary::default();
    for node in files.iter().filter_map(|file| file.get("dictionary")) {
        // The block starts on the line after its key.
        let FileError { file, line, .. } = node.error("");
        dictionary.read(&file, &("\n".repeat(line.unwrap_or(0)) + node.text()?))?;
    }
    Ok(dictionary)
}

fn read_zones(files: &[Fields]) -> Result<Zones> {
    let read = |(name, node): (&str, Node)| {
        Ok((name.into(), node.convert("an offset from UTC, such as +01:00", times::offset)?))
    };
    entries(files, "time_zones")?.into_iter().map(read).collect()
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
    /// From the key `dictionary`.
    own_dictionary: &'a RadiusDictionary,
    tables: HashMap<&'a str, Node<'a>>,
    /// By lowercase name.
    values: BTreeMap<String, Node<'a>>,
    /// The named values whose definitions are being read.
    open_names: Vec<String>,
    /// Those that a row or condition has used, in lowercase.
    used_names: HashSet<String>,
    values_used: usize,
    slots: Vec<&'a AttributeDefinition>,
    /// The attributes whose values go into rows, and the last file that has such a row.
    taken: HashMap<AttributeId, usize>,
    dropped: HashSet<AttributeId>,
    /// By a dictionary's word. They are never passed on.
    encrypted: HashSet<AttributeId>,
    /// The vendor and code of each AVP that a row writes outside any group.
    written: HashSet<(u32, u32)>,
    patterns: Vec<Regex>,
    uses_deltas: bool,
}

impl<'a> Compiler<'a> {
    fn new(dictionaries: &'a Dictionaries, own_dictionary: &'a RadiusDictionary) -> Self {
        Self {
            dictionaries,
            own_dictionary,
            tables: HashMap::default(),
            values: BTreeMap::new(),
            open_names: Vec::new(),
            used_names: HashSet::default(),
            values_used: 0,
            slots: Vec::new(),
            taken: HashMap::default(),
            dropped: HashSet::default(),
            encrypted: dictionaries.radius.encrypted().chain(own_dictionary.encrypted()).collect(),
            written: HashSet::default(),
            patterns: Vec::new(),
            uses_deltas: false,
        }
    }

    fn avp(&self, node: &Node) -> Result<&'a AvpDefinition> {
        self.avp_named(node.text()?, node)
    }

    fn avp_named(&self, name: &str, node: &Node) -> Result<&'a AvpDefinition> {
        let diameter = &self.dictionaries.diameter;
        diameter.by_name(name).ok_or_else(|| {
            if let Some(obstacle) = diameter.obstacle(name) {
                return node.error(format!("`{}` {obstacle}", name.escape_debug()));
            }
            let hint = suggestion(name, diameter.names());
            node.error(format!("unknown AVP `{}`{hint}", name.escape_debug()))
        })
    }

    fn for_avp(&mut self, draft: Draft, avp: &AvpDefinition, layer: usize) -> Result<Branch> {
        for &id in &draft.taken {
            let taker = self.taken.entry(id).or_default();
            *taker = layer.max(*taker);
        }
        draft.finish_for(avp)
    }

    /// An entry that was meant to replace an inherited one would silently do nothing.
    fn refuse_misspelt_values(&self, files: &[Fields]) -> Result<()> {
        for layer in 1..files.len() {
            let inherited = entries(&files[..layer], "values")?;
            let names = || inherited.iter().map(|(name, _)| *name);
            for (name, node) in entries(&files[layer..=layer], "values")? {
                let has_purpose = self.used_names.contains(&name.to_lowercase())
                    || names().any(|other| other.eq_ignore_ascii_case(name));
                let hint = if has_purpose { String::new() } else { suggestion(name, names()) };
                if !hint.is_empty() {
                    return Err(node.error(format!("nothing uses this value{hint}")));
                }
            }
        }
        Ok(())
    }

    fn record_types(&self, files: &[Fields]) -> Result<(Vec<(u32, u32)>, u32)> {
        let first = files[0].require("record_type")?;
        let status = (self.dictionaries.radius.by_name("Acct-Status-Type"))
            .ok_or_else(|| first.error("the dictionary lacks Acct-Status-Type"))?;
        let (mut listed, mut other) = (BTreeMap::new(), None);
        for node in files.iter().filter_map(|file| file.get("record_type")) {
            let mut own = BTreeMap::new();
            for (key, value) in node.entries()? {
                if key == "other" {
                    other = Some(record_type(&value)?);
                    continue;
                }
                let status = u32::try_from(draft::attribute_value(key, &value, status)?)
                    .map_err(|_| value.error("Acct-Status-Type cannot have this value"))?;
                if own.insert(status, record_type(&value)?).is_some() {
                    return Err(value.error(HAS_AN_ENTRY));
                }
            }
            listed.append(&mut own);
        }
        let other = other.ok_or_else(|| first.error("the key `other` is missing"))?;
        Ok((listed.into_iter().collect(), other))
    }
}

/// RFC 6733 §9.8.1.
fn record_type(node: &Node) -> Result<u32> {
    node.choice(&[
        ("EVENT_RECORD", super::EVENT_RECORD),
        ("START_RECORD", 2),
        ("INTERIM_RECORD", 3),
        ("STOP_RECORD", 4),
    ])
}
