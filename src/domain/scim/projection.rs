//! The `attributes` and `excludedAttributes` parameters (RFC 7644 §3.9).

use scim_v2::filter::PatchPath;
use serde_json::Value;

use super::path::Path;
use super::schema::ResourceType;
use super::{BadRequest, Document, ScimType};
use crate::domain::IgnoredTracker;

const ALWAYS_RETURNED: [&str; 2] = ["id", "schemas"];
const MAX_NAMES: usize = 100;

/// Which attributes a response has.
pub struct Projection {
    /// Whether `paths` are the only attributes to return, rather than those to leave out.
    is_inclusive: bool,
    paths: Vec<Vec<&'static str>>,
}

impl Projection {
    /// Each list is separated by commas. Unknown names are reported to `ignored`.
    pub fn parse(
        resource: &ResourceType,
        attributes: Option<&str>,
        excluded: Option<&str>,
        ignored: &IgnoredTracker,
    ) -> Result<Self, BadRequest> {
        if attributes.is_some() && excluded.is_some() {
            return Err(
                ScimType::InvalidValue.because("send attributes or excludedAttributes, not both")
            );
        }
        let names = attributes.or(excluded).into_iter().flat_map(|list| list.split(','));
        if names.clone().count() > MAX_NAMES {
            return Err(ScimType::InvalidValue
                .because(format!("at most {MAX_NAMES} attributes can be named")));
        }
        let mut paths = Vec::new();
        for name in names {
            match name.parse().ok().and_then(|parsed| resolve(resource, parsed)) {
                Some(path) => paths.push(path.names()),
                None => ignored.add(name),
            }
        }
        Ok(Self { is_inclusive: attributes.is_some(), paths })
    }

    pub fn is_default(&self) -> bool {
        !self.is_inclusive && self.paths.is_empty()
    }

    /// Whether the response has any part of this top-level attribute.
    pub fn returns(&self, name: &str) -> bool {
        match self.is_inclusive {
            true => self.paths.iter().any(|path| path[0] == name),
            false => !self.paths.iter().any(|path| *path == [name]),
        }
    }

    pub fn apply(&self, document: &mut Document) {
        let mut paths: Vec<&[&str]> = self.paths.iter().map(Vec::as_slice).collect();
        paths.retain(|path| !ALWAYS_RETURNED.contains(&path[0]));
        if self.is_inclusive {
            paths.extend(ALWAYS_RETURNED.iter().map(std::slice::from_ref));
        }
        self.apply_below(document, &paths);
    }

    fn apply_below(&self, object: &mut Document, paths: &[&[&str]]) {
        object.retain(|name, value| {
            let below: Vec<_> =
                paths.iter().filter(|path| path[0] == name).map(|path| &path[1..]).collect();
            if below.is_empty() || below.iter().any(|rest| rest.is_empty()) {
                return below.is_empty() != self.is_inclusive;
            }
            let values = match value {
                Value::Array(items) => items,
                single => std::slice::from_mut(single),
            };
            for inner in values.iter_mut().filter_map(Value::as_object_mut) {
                self.apply_below(inner, &below);
            }
            true
        });
    }
}

fn resolve(resource: &ResourceType, parsed: PatchPath) -> Option<Path> {
    match parsed {
        PatchPath::Attr(name) => Path::resolve(resource, &name),
        PatchPath::Value(_) => None,
    }
}
