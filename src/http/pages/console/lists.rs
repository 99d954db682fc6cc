//! A list's filters, order and pages, all of which are kept in its URL.

use serde::de::DeserializeOwned;

use super::context::Console;
use crate::domain::common::struct_fields::field_names;
use crate::domain::{Invalid, StrEnum};
use crate::http::common::problem::Result;
use crate::http::pages::view::*;
use crate::service::Audited;
use crate::store::runtime::sorting::{Sort, SortKey};
use crate::store::{self, Listing, PageRequest};

/// The parameters that belong to one view of a list, and that no link from it keeps.
const TRANSIENT: [&str; 2] = ["cursor", "done"];

impl Console {
    fn parameters(&self) -> impl Iterator<Item = (String, String)> {
        let pairs = form_urlencoded::parse(self.query.as_bytes()).into_owned();
        pairs.filter(|(_, value)| !value.is_empty())
    }

    pub fn parameter(&self, name: &str) -> Option<String> {
        self.parameters().find(|(key, _)| key == name).map(|(_, value)| value)
    }

    /// Whether the URL has anything that narrows the list.
    pub fn is_filtered(&self) -> bool {
        self.parameters().any(|(name, _)| !matches!(&*name, "sort" | "limit" | "cursor" | "done"))
    }

    /// The first page's query, starting with `?`, with the parameter `name` replaced or removed.
    pub fn query_with(&self, name: &str, value: Option<&str>) -> String {
        let kept = self.parameters().filter(|(key, _)| key != name && !TRANSIENT.contains(&&**key));
        let mut query = form_urlencoded::Serializer::new(String::new());
        query.extend_pairs(kept).extend_pairs(value.map(|value| (name, value)));
        format!("?{}", query.finish())
    }

    pub fn next_page_href(&self, cursor: Option<String>) -> Option<String> {
        cursor.map(|cursor| self.query_with("cursor", Some(&cursor)))
    }

    /// The form for a list's filter `T`. A filter that is in the URL but has no field is kept, and
    /// shown as a link that removes it.
    pub fn filter_form<T: DeserializeOwned>(
        &self,
        fields: impl IntoIterator<Item = Field>,
    ) -> Form {
        let mut form = Form::new("GET", self.path.clone(), "Filter").fields(fields);
        let mut links = Vec::new();
        for &name in field_names::<T>().iter().chain(&["sort"]) {
            let Some(value) = self.parameter(name).filter(|_| !form.has_field(name)) else {
                continue;
            };
            if name != "sort" {
                let label = format!("{}: {value} ✕", capitalised(&name.replace('_', " ")));
                links.push(button_link(self.query_with(name, None), &label));
            }
            form = form.fields([Field::hidden(name, "").value(value)]);
        }
        links.extend(self.is_filtered().then(|| link(self.path.clone(), "Clear")));
        form.with_footer(links.into_iter().collect())
    }

    /// The order that the URL asks for, such as `sort=name` or, descending, `sort=-name`.
    pub fn sort(&self) -> Result<Option<Sort>> {
        let Some(text) = self.parameter("sort") else { return Ok(None) };
        let key = SortKey::parse(text.strip_prefix('-').unwrap_or(&text));
        let key = key.ok_or_else(|| Invalid::new("sort", "is not an order of this list"))?;
        Ok(Some(Sort { key, is_descending: text.starts_with('-') }))
    }

    /// Reads a page in the order that the URL asks for.
    pub async fn sorted_page<T: Audited>(
        &self,
        listing: Listing<T>,
        page: PageRequest<T::Id>,
    ) -> Result<store::Page<T>> {
        Ok(self.page(listing.sorted(self.sort()?)?, page).await?)
    }

    /// Links for the columns with these headings. Times sort with the latest first.
    pub fn sort_links(&self, columns: &[(&'static str, SortKey)]) -> Vec<SortLink> {
        let current = self.sort().ok().flatten();
        let sort_link = |&(heading, key): &(&'static str, SortKey)| {
            let is_descending = current.filter(|it| it.key == key).map(|it| it.is_descending);
            let is_time = matches!(key, SortKey::Created | SortKey::LastUsed);
            let sign = if is_descending.map_or(is_time, |it| !it) { "-" } else { "" };
            SortLink {
                heading,
                href: self.query_with("sort", Some(&format!("{sign}{key}"))),
                order: is_descending.map(|it| if it { "descending" } else { "ascending" }),
            }
        };
        columns.iter().map(sort_link).collect()
    }

    pub fn export_links(&self) -> Html {
        let export = |format, label| button_link(self.query_with("format", Some(format)), label);
        join![export("csv", "Export CSV"), export("jsonl", "Export JSON lines")]
    }
}
