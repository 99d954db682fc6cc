//! Trusted issuers, and the links from their subjects to users.

use sqlx::Row;

use crate::domain::common::id::{IssuerId, LinkId, TrustedIssuerId, UserId};
use crate::domain::common::text::Name;
use crate::domain::common::time::Timestamps;
use crate::domain::oauth::trusted_issuer::{TrustedIssuer, TrustedIssuerSpec, UserLink};
use crate::domain::people::user::User;
use crate::store::runtime::record::{
    Columns, array_of, columns, read_all, read_in_places, read_optional, record, select,
    select_by_id,
};
use crate::store::{Db, Result};

record!(TrustedIssuer, "trusted issuer" in "trusted_issuers", issuer_id: IssuerId, TrustedIssuerId);
columns!(TrustedIssuer { id, issuer_id, sealed_client_secret; spec: TrustedIssuerSpec, timestamps: Timestamps });
columns!(TrustedIssuerSpec {
    issuer,
    name,
    audience,
    email_domains,
    jwks,
    jwks_uri,
    client_id,
    trust_email,
    create_users,
    group_roles
});

record!(UserLink, "link" in "user_links", issuer_id: IssuerId, LinkId);
columns!(UserLink { id, issuer_id, user_id, trusted_issuer_id, subject, explicit; timestamps: Timestamps });

pub async fn find_link(
    db: &mut Db,
    trusted: &TrustedIssuer,
    subject: &str,
) -> Result<Option<UserLink>> {
    let query = sqlx::query(select::<UserLink>("AND trusted_issuer_id = $2 AND subject = $3"));
    read_optional(
        query.bind(trusted.issuer_id).bind(trusted.id).bind(subject).fetch_optional(db).await?,
    )
}

/// Returns the link and the user of each subject, in their order.
pub async fn find_linked_users(
    db: &mut Db,
    issuer: IssuerId,
    subjects: &[(TrustedIssuerId, Name)],
) -> Result<Vec<Option<(UserLink, User)>>> {
    let sql = format!(
        "SELECT place, link.*, person.*
         FROM unnest((SELECT $2), (SELECT $3)) WITH ORDINALITY AS wanted (provider, name, place),
         LATERAL (SELECT user_id, (id, trusted_issuer_id, subject, explicit, created_at, updated_at) AS link
                  FROM user_links WHERE issuer_id = (SELECT $1) AND trusted_issuer_id = provider
                    AND subject BETWEEN wanted.name AND wanted.name ORDER BY subject LIMIT 1) AS link,
         LATERAL ({}) AS person",
        select_by_id::<User>(&User::column_list(), "true", "link.user_id")
    );
    let query = sqlx::query(sqlx::AssertSqlSafe(sql)).bind(issuer);
    let query = query.bind(array_of(subjects, |it| it.0)).bind(array_of(subjects, |it| &*it.1));
    read_in_places(&query.fetch_all(db).await?, subjects.len(), |row| {
        let user = User::read(row)?;
        let (id, trusted_issuer_id, subject, explicit, created_at, updated_at) =
            row.try_get("link")?;
        let timestamps = Timestamps { created_at, updated_at };
        let (issuer_id, user_id) = (issuer, user.id);
        Ok((
            UserLink { id, issuer_id, user_id, trusted_issuer_id, subject, explicit, timestamps },
            user,
        ))
    })
}

pub async fn list_links_for_user(
    db: &mut Db,
    issuer: IssuerId,
    user: UserId,
) -> Result<Vec<UserLink>> {
    let query = sqlx::query(select::<UserLink>("AND user_id = $2 ORDER BY id"));
    read_all(&query.bind(issuer).bind(user).fetch_all(db).await?)
}

/// Revokes everything that may have come from a sign-in through this trusted issuer, for one linked
/// user or for all: their sessions and enrolment links, their authorizations of applications, and
/// their authorizations of agents that were approved by an OIDC sign-in.
pub async fn sign_out_linked(
    db: &mut Db,
    issuer: IssuerId,
    trusted: TrustedIssuerId,
    user: Option<UserId>,
) -> Result<()> {
    const OF_LINKED_USERS: &str = "issuer_id = $1 AND user_id IN (
        SELECT user_id FROM user_links
        WHERE issuer_id = $1 AND trusted_issuer_id = $2 AND ($3::uuid IS NULL OR user_id = $3))";
    // Two statements, so that the second sees what a session authorized while the first waited.
    let statements = [
        format!("DELETE FROM tickets WHERE {OF_LINKED_USERS}"),
        format!(
            "UPDATE authorizations SET revoked = true WHERE {OF_LINKED_USERS} AND NOT revoked
               AND (application_id IS NOT NULL OR sign_in ->> 'method' = 'oidc')"
        ),
    ];
    for sql in statements.map(sqlx::AssertSqlSafe) {
        sqlx::query(sql).bind(issuer).bind(trusted).bind(user).execute(&mut *db).await?;
    }
    Ok(())
}

/// How many scopes the roles in the issuer's `group_roles` have in all.
pub async fn count_group_role_scopes(db: &mut Db, issuer: IssuerId) -> Result<i64> {
    let sql = "SELECT count(*) FROM roles, unnest(scopes)
               WHERE issuer_id = $1 AND id IN (
                   SELECT jsonb_path_query(group_roles, 'lax $.*[*]')::bigint
                   FROM trusted_issuers WHERE issuer_id = $1)";
    Ok(sqlx::query_scalar(sql).bind(issuer).fetch_one(db).await?)
}
