//! The orders, other than newest first, in which a list can be read.

use crate::domain::common::str_enum::str_enum;
use crate::store::Record;
use crate::store::people::users::DISPLAY_NAME;

str_enum! {
    SortKey {
        Name = "name",
        Status = "status",
        Created = "created",
        Model = "model",
        Owner = "owner",
        LastUsed = "last_used",
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Sort {
    pub key: SortKey,
    pub is_descending: bool,
}

impl SortKey {
    /// The SQL for a record's value, which is never null. `None` if the record has no such value.
    pub(super) fn sql<T: Record>(self) -> Option<String> {
        let has_column = |name| T::column_list().split(", ").any(|column| column == name);
        let column = |name, sql: &str| has_column(name).then(|| sql.to_owned());
        match (self, T::TABLE) {
            (Self::Name, "users") => Some(format!("lower({DISPLAY_NAME})")),
            (Self::Name, "trusted_issuers") => Some("lower(coalesce(name, issuer))".into()),
            (Self::Name, _) => column("name", "lower(name)"),
            (Self::Status, "agents") => {
                Some("status || CASE WHEN enabled THEN '' ELSE ' off' END".into())
            }
            (Self::Status, _) => column("status", "status"),
            (Self::Created, _) => column("created_at", "created_at"),
            (Self::Model, _) => column("model", "lower(coalesce(model, ''))"),
            (Self::Owner, "agents") => Some(format!(
                "coalesce((SELECT lower({DISPLAY_NAME}) FROM users u
                           WHERE (u.issuer_id, u.id) = (agents.issuer_id, agents.owner_id)), '')"
            )),
            (Self::LastUsed, "agents") => Some(
                "coalesce((SELECT last_used_at FROM usage u
                           WHERE (u.issuer_id, u.id) = (agents.issuer_id, agents.id)), 'epoch')"
                    .into(),
            ),
            (Self::Owner | Self::LastUsed, _) => None,
        }
    }
}
