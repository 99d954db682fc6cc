//! Applications, and the authorizations that users have given to applications and agents.

use crate::domain::Timestamp;
use crate::domain::common::id::{AgentId, ApplicationId, AuthorizationId, IssuerId, UserId};
use crate::domain::common::time::Timestamps;
use crate::domain::oauth::application::{Application, ApplicationAudience, ApplicationSpec};
use crate::domain::oauth::authorization::Authorization;
use crate::store::runtime::record::{columns, read_all, record, select};
use crate::store::{Db, Result};

record!(Application, "application" in "applications", issuer_id: IssuerId, ApplicationId);
columns!(Application { id, issuer_id, secret_hash; spec: ApplicationSpec, timestamps: Timestamps });
columns!(ApplicationSpec {
    name,
    description,
    redirect_uris,
    scopes,
    public,
    status,
    allowed_agents
});
columns!(ApplicationAudience { id, status, allowed_agents });

record!(Authorization, "authorization" in "authorizations", issuer_id: IssuerId, AuthorizationId);
columns!(Authorization {
    id,
    issuer_id,
    user_id,
    application_id,
    delegation_id,
    grant_type,
    scopes,
    resource,
    sign_in,
    code,
    key_thumbprint,
    refreshable,
    generation,
    rotated_at,
    revoked,
    expires_at
});

/// Returns the user's newest 500 active authorizations of applications.
pub async fn list_authorized_by_user(
    db: &mut Db,
    issuer: IssuerId,
    user: UserId,
    now: Timestamp,
) -> Result<Vec<Authorization>> {
    let rest = "AND user_id = $2 AND application_id IS NOT NULL AND NOT revoked AND expires_at > $3
                ORDER BY id DESC LIMIT 500";
    read_all(
        &sqlx::query(select::<Authorization>(rest))
            .bind(issuer)
            .bind(user)
            .bind(now)
            .fetch_all(db)
            .await?,
    )
}

/// Revokes the user's authorizations of one application, or of all if `application` is `None`.
pub async fn revoke_for_applications(
    db: &mut Db,
    issuer: IssuerId,
    user: UserId,
    application: Option<ApplicationId>,
) -> Result<()> {
    let sql = "UPDATE authorizations SET revoked = true WHERE issuer_id = $1 AND user_id = $2
               AND application_id = coalesce($3, application_id) AND NOT revoked";
    sqlx::query(sql).bind(issuer).bind(user).bind(application).execute(db).await?;
    Ok(())
}

/// Revokes all the user's authorizations, of applications and of agents.
pub async fn revoke_for_user(db: &mut Db, issuer: IssuerId, user: UserId) -> Result<()> {
    let sql = "UPDATE authorizations SET revoked = true
               WHERE issuer_id = $1 AND user_id = $2 AND NOT revoked";
    sqlx::query(sql).bind(issuer).bind(user).execute(db).await?;
    Ok(())
}

pub async fn revoke_for_agents(db: &mut Db, issuer: IssuerId, agents: &[AgentId]) -> Result<()> {
    let sql = "UPDATE authorizations SET revoked = true WHERE issuer_id = $1 AND NOT revoked
               AND delegation_id IN (SELECT id FROM delegations
                                     WHERE issuer_id = $1 AND agent_id = ANY ($2))";
    sqlx::query(sql).persistent(false).bind(issuer).bind(agents).execute(db).await?;
    Ok(())
}

/// Returns the applications that list any agent in `allowed_agents`, sorted by id.
pub async fn list_audiences(db: &mut Db, issuer: IssuerId) -> Result<Vec<ApplicationAudience>> {
    let sql = "SELECT id, status, allowed_agents FROM applications
               WHERE issuer_id = $1 AND allowed_agents <> '{}' ORDER BY id";
    read_all(&sqlx::query(sql).bind(issuer).fetch_all(db).await?)
}
