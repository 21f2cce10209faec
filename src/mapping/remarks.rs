//! What a translation noticed about a record's attributes.

use crate::dictionary::AttributeId;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Remark {
    /// No rule names the attribute, so `unmapped` decided its fate.
    Unnamed(AttributeId),
    /// A value of the attribute did not convert.
    Unfit(AttributeId),
}

#[derive(Default)]
pub struct Remarks {
    pub unfit: u32,
    /// `None` where the count is all that is wanted.
    pub list: Option<Vec<Remark>>,
}

impl Remarks {
    #[inline]
    pub fn clear(&mut self) {
        self.unfit = 0;
        self.list.iter_mut().for_each(Vec::clear);
    }

    #[cold]
    pub fn unfit(&mut self, id: AttributeId) {
        self.unfit += 1;
        self.list.iter_mut().for_each(|list| list.push(Remark::Unfit(id)));
    }

    #[inline]
    pub fn unnamed(&mut self, id: AttributeId) {
        self.list.iter_mut().for_each(|list| list.push(Remark::Unnamed(id)));
    }
}
