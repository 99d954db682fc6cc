//! Turns a SCIM filter into SQL. Names come from the schema's tables, and values are parameters.

use sqlx::{Postgres, QueryBuilder};

use crate::domain::common::id::{IssuerId, ScimGroupId, UserId};
use crate::domain::people::user::{User, normalize_name};
use crate::domain::scim::filter::{Condition, Operand, Operator};
use crate::domain::scim::group::ScimGroup;
use crate::domain::scim::path::Path;
use crate::domain::scim::user::PROFILE_KEYS;
use crate::store::Listing;
use crate::store::runtime::listing::escape_wildcards;

pub fn users(issuer: IssuerId, filter: Option<&Condition>) -> Listing<User> {
    Listing::for_tenant(issuer).and_with(filter, |sql, filter| push(sql, Row::User, filter))
}

pub fn groups(issuer: IssuerId, filter: Option<&Condition>) -> Listing<ScimGroup> {
    Listing::for_tenant(issuer).and_with(filter, |sql, filter| push(sql, Row::Group, filter))
}

/// What a condition is about.
#[derive(Clone, Copy, PartialEq)]
enum Row {
    User,
    Group,
    /// A user in a group's `members`.
    Member,
    /// A group in a user's `groups`.
    Membership,
    /// One value of another multi-valued attribute.
    Item,
}

enum Column {
    /// A UUID, and the prefix that it is shown with.
    Id(&'static str),
    /// Text that is stored as [`normalize_name`] gives it.
    Folded(&'static str),
    Other(String),
}

fn push(sql: &mut QueryBuilder<Postgres>, row: Row, condition: &Condition) {
    sql.push("(");
    match condition {
        Condition::And(all) | Condition::Or(all) => {
            let word = if matches!(condition, Condition::And(_)) { " AND " } else { " OR " };
            for (index, condition) in all.iter().enumerate() {
                push(sql.push(if index == 0 { "" } else { word }), row, condition);
            }
        }
        Condition::Not(inner) => {
            push(sql, row, inner);
            sql.push(" IS NOT TRUE");
        }
        Condition::Any(attribute, inner) => {
            let (row, values) = values_of(attribute.name);
            sql.push(format!("EXISTS (SELECT FROM {values}"));
            if let Some(inner) = inner {
                push(sql.push(" AND "), row, inner);
            }
            sql.push(")");
        }
        Condition::Present(path) => {
            sql.push(format!("({})::text <> ''", column(row, path).sql()));
        }
        Condition::Compare(path, operator, Operand::Text(text)) => {
            compare_text(sql, column(row, path), path.attribute().is_case_exact, *operator, text);
        }
        Condition::Compare(path, operator, Operand::Time(at)) => {
            sql.push(format!("{} {} ", column(row, path).sql(), symbol(*operator))).push_bind(*at);
        }
        Condition::Compare(path, _, Operand::Boolean(flag)) => {
            sql.push(format!("({})::text = '{flag}'", column(row, path).sql()));
        }
    }
    sql.push(")");
}

/// The rows that a multi-valued attribute stands for, as the end of a query.
fn values_of(attribute: &str) -> (Row, String) {
    match attribute {
        "members" => (
            Row::Member,
            "users member WHERE member.issuer_id = scim_groups.issuer_id
                 AND scim_group_ids <> '{}' AND scim_group_ids @> ARRAY[scim_groups.id]"
                .into(),
        ),
        "groups" => (
            Row::Membership,
            "scim_groups own WHERE own.issuer_id = users.issuer_id AND own.id = ANY (scim_group_ids)".into(),
        ),
        name => (Row::Item, format!("jsonb_array_elements(scim_attributes -> '{name}') AS item WHERE true")),
    }
}

fn column(row: Row, path: &Path) -> Column {
    let names = path.names();
    let other = |sql: &str| Column::Other(sql.into());
    match (row, names.as_slice()) {
        (Row::Item, _) => Column::Other(format!("item ->> '{}'", names[0])),
        (Row::User, ["id"]) | (Row::Member, ["value"]) => Column::Id("usr_"),
        (Row::Group, ["id"]) | (Row::Membership, ["value"]) => Column::Id("sgr_"),
        (Row::User, ["userName"]) | (Row::Member, ["display"]) => Column::Folded("folded_username"),
        (Row::Group, ["displayName"]) | (Row::Membership, ["display"]) => {
            Column::Folded("folded_name")
        }
        (Row::User, ["meta", "resourceType"]) | (Row::Member, ["type"]) => other("'User'::text"),
        (Row::Group, ["meta", "resourceType"]) => other("'Group'::text"),
        (_, ["externalId"]) => other("external_id"),
        (_, ["meta", "created"]) => other("created_at"),
        (_, ["meta", "lastModified"]) => other("updated_at"),
        (Row::User, ["active"]) => other("status = 'active'"),
        (Row::User, _) => match PROFILE_KEYS.iter().find(|(path, _)| *path == names) {
            Some((_, key)) => Column::Other(format!("profile ->> '{key}'")),
            None => Column::Other(format!("scim_attributes #>> '{{{}}}'", names.join(","))),
        },
        (Row::Group | Row::Member | Row::Membership, _) => other("NULL::text"),
    }
}

impl Column {
    fn sql(&self) -> String {
        match self {
            Self::Id(prefix) => format!("'{prefix}' || replace(id::text, '-', '')"),
            Self::Folded(name) => (*name).into(),
            Self::Other(sql) => sql.clone(),
        }
    }
}

fn compare_text(
    sql: &mut QueryBuilder<Postgres>,
    column: Column,
    is_case_exact: bool,
    operator: Operator,
    text: &str,
) {
    let (fold, text) = match column {
        Column::Id(prefix) if operator == Operator::Equal => {
            let id = UserId::parse(text).map(|id| id.0).or(ScimGroupId::parse(text).map(|id| id.0));
            sql.push("id = ").push_bind(id.filter(|_| text.starts_with(prefix)));
            return;
        }
        Column::Folded(_) => ("", text.to_lowercase()),
        Column::Id(_) | Column::Other(_) => {
            (if is_case_exact { "" } else { "lower" }, text.to_owned())
        }
    };
    let operand = match operator {
        Operator::Contains => format!("%{}%", escape_wildcards(&text)),
        Operator::StartsWith => format!("{}%", escape_wildcards(&text)),
        Operator::EndsWith => format!("%{}", escape_wildcards(&text)),
        Operator::Equal if matches!(column, Column::Folded(_)) => normalize_name(&text),
        _ => text,
    };
    sql.push(format!("{fold}({}) {} {fold}(", column.sql(), symbol(operator)))
        .push_bind(operand)
        .push(")");
}

fn symbol(operator: Operator) -> &'static str {
    match operator {
        Operator::Equal => "=",
        Operator::Contains | Operator::StartsWith | Operator::EndsWith => "LIKE",
        Operator::Greater => ">",
        Operator::GreaterOrEqual => ">=",
        Operator::Less => "<",
        Operator::LessOrEqual => "<=",
    }
}
