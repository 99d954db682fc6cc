//! Trusted issuers, and the links from their subjects to users.

use super::record::{columns, read_all, read_optional, record, select};
use super::{Db, Result};
use crate::domain::id::{IssuerId, LinkId, TrustedIssuerId, UserId};
use crate::domain::time::Stamps;
use crate::domain::trusted_issuer::{TrustedIssuer, TrustedIssuerSpec, UserLink};

record!(TrustedIssuer, "trusted issuer" in "trusted_issuers", issuer_id: IssuerId, TrustedIssuerId);
columns!(TrustedIssuer { id, issuer_id, sealed_client_secret; spec: TrustedIssuerSpec, stamps: Stamps });
columns!(TrustedIssuerSpec { issuer, name, audience, email_domains, jwks, jwks_uri, client_id });

record!(UserLink, "link" in "user_links", issuer_id: IssuerId, LinkId);
columns!(UserLink { id, issuer_id, user_id, trusted_issuer_id, subject, explicit; stamps: Stamps });

pub async fn link_of(
    db: &mut Db,
    trusted: &TrustedIssuer,
    subject: &str,
) -> Result<Option<UserLink>> {
    let query = sqlx::query(select::<UserLink>("AND trusted_issuer_id = $2 AND subject = $3"));
    read_optional(
        query.bind(trusted.issuer_id).bind(trusted.id).bind(subject).fetch_optional(db).await?,
    )
}

pub async fn links_of_user(db: &mut Db, issuer: IssuerId, user: UserId) -> Result<Vec<UserLink>> {
    let query = sqlx::query(select::<UserLink>("AND user_id = $2 ORDER BY id"));
    read_all(&query.bind(issuer).bind(user).fetch_all(db).await?)
}
