//! Names and types of RADIUS attributes and Diameter AVPs, from the files in `dictionaries/`
//! and from the operator's own.

pub mod diameter;
pub mod display;
mod entities;
pub mod radius;
#[cfg(test)]
mod tests;

use std::path::Path;
use std::sync::{Arc, LazyLock};

pub use diameter::{AvpDefinition, AvpType, DiameterDictionary};
pub use radius::{AttributeDefinition, AttributeId, AttributeType, RadiusDictionary};

use crate::input::yaml::Node;
use crate::input::{self, FileError, Includes};
use crate::text::printable;

/// In all the dictionaries of a configuration, with their includes.
const FILES_MAX: usize = 4096;

#[derive(Default)]
pub struct Dictionaries {
    pub radius: RadiusDictionary,
    pub diameter: DiameterDictionary,
}

macro_rules! compiled_in {
    ($($name:literal),*) => { [$(($name, include_str!(concat!("../../dictionaries/", $name)))),*] };
}

impl Dictionaries {
    pub fn builtin() -> &'static Arc<Self> {
        static BUILTIN: LazyLock<Arc<Dictionaries>> = LazyLock::new(|| {
            Arc::new(Dictionaries::parse_builtin().expect("the shipped dictionaries are valid"))
        });
        &BUILTIN
    }

    fn parse_builtin() -> Result<Self, FileError> {
        let mut all = Self::default();
        for (name, text) in compiled_in!("radius/dictionary.rfc", "radius/dictionary.vendors") {
            all.radius.read(name, text)?;
        }
        for (name, text) in compiled_in!(
            "diameter/base.xml",
            "diameter/nasreq.xml",
            "diameter/credit-control.xml",
            "diameter/3gpp.xml"
        ) {
            all.diameter.read(name, text)?;
        }
        all.radius.seal();
        all.diameter.seal();
        Ok(all)
    }

    /// The built-in ones, and on top of them the files that a `dictionaries` key lists.
    pub fn load(list: Option<&Node>, folder: &Path) -> Result<Arc<Self>, FileError> {
        let Some(list) = list else { return Ok(Self::builtin().clone()) };
        let (mut all, mut includes) = (Self::parse_builtin()?, Includes::new(FILES_MAX));
        for node in list.items() {
            let path = folder.join(node.convert("the path of a file", Some)?);
            let name = path.display().to_string();
            let bytes = (includes.enter(&path))
                .map_err(|error| node.error(format!("cannot read {name}: {error}")))?;
            let text = input::decode(&name, &bytes)?;
            if text.trim_start().starts_with('<') {
                all.diameter.read_within(&name, &text, &mut includes)?;
            } else {
                all.radius.read_within(&name, &text, &mut includes)?;
            }
            includes.leave();
        }
        Ok(Arc::new(all))
    }

    pub fn warnings(&self) -> impl Iterator<Item = &FileError> {
        self.radius.warnings.0.iter().chain(&self.diameter.warnings.0)
    }
}

/// The first few definitions that have no effect.
#[derive(Default)]
struct Warnings(Vec<FileError>);

impl Warnings {
    fn add(&mut self, warning: impl FnOnce() -> FileError) {
        if self.0.len() < 50 {
            self.0.push(warning());
        }
    }
}

fn clash(name: &str) -> String {
    format!("{} keeps its built-in definition, which differs from this one", quoted(name))
}

fn quoted(word: &str) -> String {
    format!("`{}`", printable(word.as_bytes()))
}

/// The names of an enumeration's values.
#[derive(Default, Debug)]
pub struct NamedValues {
    own: Vec<(String, i64)>,
    /// What other dictionaries add to a built-in definition: understood, but never written.
    added: Vec<(String, i64)>,
}

impl NamedValues {
    fn add(&mut self, name: &str, number: i64, is_builtin: bool) {
        if !is_builtin {
            self.own.push((name.into(), number));
        } else if name.parse::<i64>().is_err() {
            self.added.push((name.into(), number));
        }
    }

    fn all(&self) -> impl Iterator<Item = &(String, i64)> {
        self.own.iter().chain(&self.added)
    }

    pub fn number(&self, name: &str) -> Option<i64> {
        self.all().find(|(known, _)| known.eq_ignore_ascii_case(name)).map(|value| value.1)
    }

    pub fn name(&self, number: i64) -> Option<&str> {
        self.own.iter().find(|value| value.1 == number).map(|value| value.0.as_str())
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.all().map(|value| value.0.as_str())
    }
}
