//! Picks Deputy's part out of what `pg_restore --list --verbose` prints.
//!
//! A backup may hold more: `pg_dump` cannot leave out a schema's other functions and types, and
//! older releases dumped the whole database.

use std::collections::HashSet;

use crate::store::runtime::schema::{self, FUNCTIONS};

/// The kinds of entry that go with the tables on which they depend.
const TABLE_PARTS: [&str; 9] = [
    "TABLE ATTACH ",
    "TABLE DATA ",
    "CONSTRAINT ",
    "CHECK CONSTRAINT ",
    "FK CONSTRAINT ",
    "INDEX ",
    "TRIGGER ",
    "DEFAULT ",
    "SEQUENCE ",
];

pub struct Contents {
    /// The schema that Deputy was in.
    pub schema: String,
    /// Deputy's entries, for `pg_restore --use-list`.
    pub list: String,
    pub other_tables: Vec<String>,
}

struct Entry<'a> {
    id: &'a str,
    /// The kind, schema, name and owner.
    text: &'a str,
    depends_on: Vec<&'a str>,
}

impl Entry<'_> {
    /// The schema, name and owner, if this is a table.
    fn table(&self) -> Option<&str> {
        let rest = self.text.strip_prefix("TABLE ")?;
        (!rest.starts_with("DATA ") && !rest.starts_with("ATTACH ")).then_some(rest)
    }
}

impl Contents {
    pub fn parse(listing: &str, preferred: &str) -> Result<Self, String> {
        let entries = entries(listing);
        let schema = find_schema(&entries, preferred)?;
        let functions: Vec<_> =
            FUNCTIONS.iter().map(|name| format!("FUNCTION {schema} {name}(")).collect();
        let is_named = |entry: &Entry| {
            let table = entry.table().and_then(|it| it.strip_prefix(schema)?.strip_prefix(' '));
            table.and_then(|it| it.split(' ').next()).is_some_and(schema::is_ours)
                || functions.iter().any(|start| entry.text.starts_with(start))
        };

        let (mut ours, mut others) = (HashSet::new(), HashSet::new());
        let (mut list, mut other_tables) = (String::new(), Vec::new());
        // An entry comes after those on which it depends.
        for entry in entries.iter().filter(|entry| !entry.text.starts_with("SCHEMA ")) {
            let is_part = TABLE_PARTS.iter().any(|kind| entry.text.starts_with(kind))
                && entry.depends_on.iter().any(|id| ours.contains(id))
                && !entry.depends_on.iter().any(|id| others.contains(id));
            if is_part || is_named(entry) {
                ours.insert(entry.id);
                list += &format!("{};\n", entry.id);
            } else {
                others.insert(entry.id);
                let table = entry.table().and_then(|it| it.rsplit_once(' '));
                other_tables.extend(table.map(|(name, _owner)| name.replacen(' ', ".", 1)));
            }
        }
        Ok(Self { schema: schema.into(), list, other_tables })
    }
}

/// An entry is `id; catalog oid text`, and perhaps a line that lists its dependencies.
fn entries(listing: &str) -> Vec<Entry<'_>> {
    let mut entries = Vec::<Entry>::new();
    for line in listing.lines() {
        if let (Some(ids), Some(entry)) = (line.strip_prefix(";\tdepends on:"), entries.last_mut())
        {
            entry.depends_on = ids.split_whitespace().collect();
        } else if let Some((id, rest)) = line.split_once("; ")
            && id.parse::<u32>().is_ok()
            && let Some(text) = rest.splitn(3, ' ').nth(2)
        {
            entries.push(Entry { id, text, depends_on: Vec::new() });
        }
    }
    entries
}

fn find_schema<'a>(entries: &'a [Entry], preferred: &str) -> Result<&'a str, String> {
    let tables = entries.iter().filter_map(Entry::table);
    let found: Vec<_> = tables.filter_map(|it| Some(it.split_once(" audit_chains ")?.0)).collect();
    match found[..] {
        [] => Err("is not a backup of Deputy".into()),
        [only] => Ok(only),
        _ => found.iter().copied().find(|it| *it == preferred).ok_or_else(|| {
            format!("holds several installations; set `schema` to one of {}", found.join(", "))
        }),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::domain::samples::seeded_config;

    proptest! {
        #![proptest_config(seeded_config())]

        #[test]
        fn only_deputys_entries_are_listed(schema in "[a-z;.\" é]{1,12}") {
            let listing = format!(
                "; Selected TOC Entries:\n\
                 1; 0 0 SCHEMA - {schema} me\n\
                 2; 0 0 FUNCTION {schema} renew_revision() me\n;\tdepends on: 1\n\
                 3; 0 0 TABLE {schema} audit_chains me\n;\tdepends on: 1\n\
                 4; 0 0 TABLE Shop users you\n\
                 5; 0 0 TABLE DATA {schema} audit_chains me\n;\tdepends on: 3\n\
                 6; 0 0 TABLE DATA Shop users you\n;\tdepends on: 4\n\
                 7; 0 0 TRIGGER {schema} audit_chains t me\n;\tdepends on: 3 2 1 99\n\
                 8; 0 0 FK CONSTRAINT Shop users k you\n;\tdepends on: 3 4\n"
            );
            let contents = Contents::parse(&listing, "Other").unwrap();
            prop_assert_eq!(&contents.schema, &schema);
            prop_assert_eq!(contents.list, "2;\n3;\n5;\n7;\n");
            prop_assert_eq!(contents.other_tables, ["Shop.users"]);

            let two = listing + "9; 0 0 TABLE Second audit_chains me\n";
            prop_assert!(Contents::parse(&two, "Other").is_err());
            prop_assert_eq!(Contents::parse(&two, "Second").unwrap().list, "9;\n");
        }
    }
}
