//! Creating, changing and deleting roles.

use crate::domain::Fields;
use crate::domain::common::id::IssuerId;
use crate::domain::common::time::Timestamps;
use crate::domain::fleet::role::{Role, RoleId, RoleSpec};
use crate::domain::oauth::trusted_issuer::TrustedIssuer;
use crate::domain::tenancy::permission::Area;
use crate::service::{AuditedTx, Error, IssuerAdmin, Result};
use crate::store;
use crate::store::runtime::record;

/// Limited because every node caches an issuer's roles in memory.
const MAX_ROLES: i64 = 1000;

pub async fn create(admin: &IssuerAdmin, fields: &Fields) -> Result<Role> {
    let mut tx = admin.begin_write(Area::Roles).await?;
    let role = insert(&mut tx, admin.issuer(), fields.parse()?).await?;
    tx.commit().await?;
    Ok(role)
}

pub(in crate::service) async fn insert(
    tx: &mut AuditedTx<'_>,
    issuer_id: IssuerId,
    spec: RoleSpec,
) -> Result<Role> {
    let id = store::tenancy::issuers::next_role_id(tx.db(), issuer_id).await?;
    if record::count::<Role>(tx.db(), issuer_id).await? >= MAX_ROLES {
        return Err(Error::limit_reached("an issuer", MAX_ROLES, "roles"));
    }
    let role = Role { id, issuer_id, spec, timestamps: Timestamps::new(tx.now) };
    tx.create(&role).await?;
    Ok(role)
}

pub async fn update(admin: &IssuerAdmin, id: RoleId, fields: &Fields) -> Result<Role> {
    let mut tx = admin.begin_write(Area::Roles).await?;
    let mut role = tx.edit::<Role>(admin.issuer(), id).await?;
    role.spec = fields.merge_patch(&role.spec)?;
    // Trimming a stored name could make it collide with another role's.
    if fields.peek("name").is_none() {
        role.spec.name = role.before.spec.name.clone();
    }
    tx.save_and_commit(role).await
}

/// Fails on a database constraint while any agent still has the role.
pub async fn delete(admin: &IssuerAdmin, id: RoleId) -> Result<()> {
    let mut tx = admin.begin_write(Area::Roles).await?;
    let role = tx.edit::<Role>(admin.issuer(), id).await?;
    tx.delete(&*role).await?;
    let trusted_issuers = record::all::<TrustedIssuer>(tx.db(), admin.issuer()).await?;
    if let Some(trusted) =
        trusted_issuers.iter().find(|it| it.spec.group_roles.roles().any(|role| role == id))
    {
        let provider = trusted.label();
        return Err(Error::Conflict(format!("the group_roles of {provider} still name this role")));
    }
    tx.commit().await
}
