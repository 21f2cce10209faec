//! Names and types of RADIUS attributes and Diameter AVPs, from the files in `dictionaries/`.

pub mod diameter;
pub mod display;
pub mod radius;
#[cfg(test)]
mod tests;

use std::sync::{Arc, LazyLock};

pub use diameter::{AvpDefinition, AvpType, DiameterDictionary};
pub use radius::{AttributeDefinition, AttributeId, AttributeType, RadiusDictionary};

use crate::input::FileError;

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
        Ok(all)
    }
}

/// The names of an enumeration's values.
#[derive(Default, Debug)]
pub struct NamedValues(Vec<(String, i64)>);

impl NamedValues {
    pub fn number(&self, name: &str) -> Option<i64> {
        self.0.iter().find(|(known, _)| known.eq_ignore_ascii_case(name)).map(|value| value.1)
    }

    pub fn name(&self, number: i64) -> Option<&str> {
        self.0.iter().find(|value| value.1 == number).map(|value| value.0.as_str())
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(|value| value.0.as_str())
    }
}
