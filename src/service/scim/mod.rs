//! What a provider's SCIM client may do to an issuer's users and groups.

pub mod groups;
pub mod users;

use crate::domain::IgnoredTracker;
use crate::domain::audit::event::ActorKind;
use crate::domain::scim::patch::{self, Operation};
use crate::domain::scim::schema::ResourceType;
use crate::domain::scim::{BadRequest, Document};
use crate::domain::tenancy::permission::{Access, Area};
use crate::service::{AuditedTx, Error, IssuerAdmin};
use crate::store::{self, StoreError};

pub const BASE_PATH: &str = "/scim/v2";

pub type Result<T> = std::result::Result<T, ScimError>;

#[derive(Debug, thiserror::Error)]
pub enum ScimError {
    #[error(transparent)]
    BadRequest(#[from] BadRequest),
    /// A `userName` or a group's `displayName` is taken.
    #[error("{0}")]
    NotUnique(String),
    #[error(transparent)]
    Service(#[from] Error),
}

impl ScimError {
    /// For the error of a write whose only possible conflict is its name.
    fn from_write(error: Error) -> Self {
        match error {
            Error::Conflict(detail) => Self::NotUnique(detail),
            other => other.into(),
        }
    }
}

impl From<StoreError> for ScimError {
    fn from(error: StoreError) -> Self {
        Error::from(error).into()
    }
}

/// A request by an API key that may write the issuer's users.
pub struct ScimClient {
    pub admin: IssuerAdmin,
    /// Learns of the attributes that had no effect.
    pub ignored: IgnoredTracker,
}

impl ScimClient {
    pub async fn new(admin: IssuerAdmin, ignored: IgnoredTracker) -> Result<Self> {
        let actor = &admin.audit_context.actor;
        if actor.kind != ActorKind::ApiKey {
            return Err(Error::Unauthenticated("SCIM takes only an API key".into()).into());
        }
        admin.require(Area::Users, Access::Write)?;
        let (issuer, now) = (admin.issuer(), admin.app.now());
        store::scim::syncs::record(&mut *admin.app.db().await?, issuer, &actor.name, now).await?;
        Ok(Self { admin, ignored })
    }

    async fn begin(&self) -> Result<AuditedTx<'_>> {
        Ok(self.admin.begin_write(Area::Users).await?)
    }

    fn read_patch<'a>(
        &self,
        resource: &ResourceType,
        body: &'a Document,
    ) -> Result<Vec<Operation<'a>>> {
        Ok(patch::parse(resource, body, &self.ignored)?)
    }
}
