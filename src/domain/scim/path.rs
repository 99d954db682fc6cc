//! An attribute's name, as a client wrote it, resolved against a resource's schema.

use scim_v2::filter::AttrPath;

use super::schema::{Attribute, ResourceType};

/// An attribute after those that contain it, outermost first. Never empty.
#[derive(Debug, Clone, PartialEq)]
pub struct Path(Vec<&'static Attribute>);

impl Path {
    pub fn of(attribute: &'static Attribute) -> Self {
        Self(vec![attribute])
    }

    pub fn resolve(resource: &ResourceType, written: &AttrPath) -> Option<Self> {
        let name = &written.name;
        let in_extension = |extension| Self::of(extension).child(name);
        let path = match written.uri.as_deref() {
            // Entra may leave out the URN of `manager`.
            None => (resource.attribute(name).map(Self::of))
                .or_else(|| resource.extensions().find_map(in_extension)),
            Some(uri) if uri.eq_ignore_ascii_case(resource.schema) => {
                resource.attribute(name).map(Self::of)
            }
            // The grammar reads the end of an extension's own URN as an attribute's name.
            Some(uri) => {
                (resource.attribute(uri).filter(|it| it.is_extension()).and_then(in_extension))
                    .or_else(|| resource.attribute(&format!("{uri}:{name}")).map(Self::of))
            }
        }?;
        match &written.sub_attr {
            Some(name) => path.child(name),
            None => Some(path),
        }
    }

    pub fn child(&self, name: &str) -> Option<Self> {
        let child = self.attribute().sub_attribute(name)?;
        Some(Self([&self.0[..], &[child]].concat()))
    }

    pub fn attribute(&self) -> &'static Attribute {
        self.0[self.0.len() - 1]
    }

    pub fn attributes(&self) -> &[&'static Attribute] {
        &self.0
    }

    pub fn names(&self) -> Vec<&'static str> {
        self.0.iter().map(|attribute| attribute.name).collect()
    }

    /// Splits a path such as `emails.value` into the multi-valued attribute and its sub-attribute.
    pub fn split_multi_valued(&self) -> Option<(&'static Attribute, Option<&'static Attribute>)> {
        self.0[0].is_multi_valued.then(|| (self.0[0], self.0.get(1).copied()))
    }
}
