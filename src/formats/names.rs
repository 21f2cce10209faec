//! The dictionaries that name a file's attributes.

use super::attributes::Attribute;
use crate::dictionary::radius::Obstacle;
use crate::dictionary::{AttributeDefinition, AttributeId, RadiusDictionary};

pub struct Names<'a> {
    pub general: &'a RadiusDictionary,
    /// Those that mapping files carry. They come first, as they do in a mapping.
    pub of_mappings: Vec<&'a RadiusDictionary>,
}

impl<'a> Names<'a> {
    fn all(&self) -> impl Iterator<Item = &'a RadiusDictionary> {
        self.of_mappings.iter().copied().chain([self.general])
    }

    pub fn attribute<'n>(&self, name: &'n str) -> Option<Attribute<'n>>
    where
        'a: 'n,
    {
        self.all().find_map(|dictionary| Attribute::named(dictionary, name))
    }

    /// A number keeps its usual meaning, even where a mapping gives it a second name.
    pub fn definition(&self, id: AttributeId) -> Option<&'a AttributeDefinition> {
        self.general.by_id(id).or_else(|| self.all().find_map(|dictionary| dictionary.by_id(id)))
    }

    /// Whether a dictionary says that the attribute has no place in an ACR.
    pub fn is_withheld(&self, name: &str) -> bool {
        self.all()
            .any(|own| matches!(own.obstacle(name), Some(Obstacle::Internal | Obstacle::Encrypted)))
    }

    pub fn known(&self) -> impl Iterator<Item = &'a str> {
        self.all().flat_map(RadiusDictionary::attributes).map(|own| own.name.as_str())
    }
}
