//! Authentication and authorization of management callers. An [`Admin`] can only be obtained by
//! authenticating.

use std::net::IpAddr;
use std::sync::Arc;

use time::Duration;

use crate::domain::Timestamp;
use crate::domain::audit::event::{Actor, ActorKind};
use crate::domain::common::hash::SecretHash;
use crate::domain::common::id::{AccountId, IssuerId, KeyId, UserId};
use crate::domain::common::text::HttpUrl;
use crate::domain::people::user::User;
use crate::domain::tenancy::api_key::{ApiKey, ApiKeySpec, CredentialLimits, KeyStatus};
use crate::domain::tenancy::permission::{Access, Area, PermissionSet, Permissions};
use crate::service::audit::audited::Audited;
use crate::service::runtime::directory::{self, CachedIssuer};
use crate::service::{App, AuditContext, AuditedTx, Edit, Error, OrNotFound, Result};
use crate::store::runtime::record;
use crate::store::{self, Listing, Page, PageRequest};

/// An authenticated management caller in one account, with its permissions as of this request.
#[derive(Clone)]
pub struct Admin {
    pub app: App,
    pub audit_context: AuditContext,
    permissions: Permissions,
    /// The caller's expiry and IP allowlist. Unrestricted unless the caller is an API key.
    limits: CredentialLimits,
    /// Set only for a browser session. Sensitive actions need a recent sign-in, because an agent
    /// may be controlling the browser.
    signed_in_at: Option<Timestamp>,
    /// The record that the caller's permissions were read from. The operator has none.
    source: Option<PermissionSource>,
}

/// An API key or a user, with the time of its last update.
#[derive(Clone, Copy)]
enum PermissionSource {
    ApiKey(KeyId, Timestamp),
    User(IssuerId, UserId, Timestamp),
}

impl Admin {
    pub async fn from_api_key(app: &App, id: KeyId, secret: &str, from: IpAddr) -> Result<Self> {
        let reject = |why: String| Err(Error::Unauthenticated(why));
        let key =
            store::tenancy::api_keys::find_for_authentication(&mut *app.db().await?, id).await?;
        let Some(key) = key.filter(|key| key.secret_hash == SecretHash::of(secret)) else {
            return reject("the API key is unknown or its secret is wrong".into());
        };
        match key.status(app.now()) {
            KeyStatus::Active if key.accepts_address(from) => {}
            KeyStatus::Active => return reject(format!("the API key may not be used from {from}")),
            status => return reject(format!("the API key is {status}")),
        }
        if let Some(issuer) = key.issuer_id {
            app.meter.record_service_use(issuer, id.0, app.now());
        }
        let actor = Actor::new(ActorKind::ApiKey, key.id, &key.spec.name);
        let audit_context =
            AuditContext { confined_to: key.issuer_id, ..AuditContext::new(actor, key.account_id) };
        Ok(Self {
            app: app.clone(),
            audit_context,
            limits: CredentialLimits::from_key(&key.spec),
            permissions: key.spec.restrictions.scopes,
            signed_in_at: None,
            source: Some(PermissionSource::ApiKey(key.id, key.timestamps.updated_at)),
        })
    }

    pub(in crate::service) fn for_user(
        app: &App,
        user: &User,
        audit_context: AuditContext,
        permissions: Permissions,
        signed_in_at: Option<Timestamp>,
    ) -> Self {
        Self {
            app: app.clone(),
            audit_context,
            permissions,
            limits: CredentialLimits::default(),
            signed_in_at,
            source: Some(PermissionSource::User(
                user.issuer_id,
                user.id,
                user.timestamps.updated_at,
            )),
        }
    }

    pub(in crate::service) fn into_issuer_admin(self, tenant: Arc<CachedIssuer>) -> IssuerAdmin {
        IssuerAdmin { admin: self, tenant }
    }

    /// The operator of the installation, who has the master key and database access, and therefore
    /// every permission.
    pub fn operator(app: &App, account: AccountId) -> Self {
        Self {
            app: app.clone(),
            audit_context: AuditContext::new(app.operator.clone(), account),
            permissions: Permissions::all(),
            limits: CredentialLimits::default(),
            signed_in_at: None,
            source: None,
        }
    }

    pub fn account(&self) -> AccountId {
        self.audit_context.account
    }

    pub fn permissions(&self) -> &Permissions {
        &self.permissions
    }

    pub fn limits(&self) -> &CredentialLimits {
        &self.limits
    }

    pub fn require(&self, area: Area, access: Access) -> Result<()> {
        if self.permissions.rights().covers(PermissionSet::for_area(area, access)) {
            return Ok(());
        }
        Err(Error::Forbidden(format!("this needs the permission {area}:{access}")))
    }

    /// Requires all of `permissions`. A caller may not grant a permission that it lacks, or manage
    /// a user or key that has such a permission.
    pub fn require_permissions(&self, permissions: &Permissions) -> Result<()> {
        self.require_rights(permissions.rights())
    }

    /// A caller may not create or manage an API key that expires later, or works from more IP
    /// addresses, than the caller's own key.
    pub fn require_covers_key_limits(&self, key: &ApiKeySpec) -> Result<()> {
        self.limits.check_covers(&CredentialLimits::from_key(key)).map_err(|excess| {
            Error::Forbidden(format!(
                "this involves a key that {excess} than the one you are using"
            ))
        })
    }

    /// Required for actions that grant a credential or permission, or that loosen an agent's
    /// limits. Callers other than browser sessions always pass.
    pub fn require_recent_sign_in(&self) -> Result<()> {
        self.signed_in_at.map_or(Ok(()), |at| require_recent_sign_in(at, self.app.now()))
    }

    /// Rejects browser sessions. They must use the approval page, where a passkey proves that a
    /// person is present.
    pub fn reject_browser_session(&self) -> Result<()> {
        match self.signed_in_at {
            Some(_) => {
                Err(Error::Forbidden("in a browser, decide this on the approval page".into()))
            }
            None => Ok(()),
        }
    }

    pub fn require_rights(&self, rights: PermissionSet) -> Result<()> {
        match rights.without(self.permissions.rights()) {
            PermissionSet::NONE => Ok(()),
            missing => {
                Err(Error::Forbidden(format!("this involves permissions you lack: {missing}")))
            }
        }
    }

    /// Requires read permission for `area`, and returns a database connection.
    pub async fn db_for_read(&self, area: Area) -> Result<store::PooledConnection> {
        self.require(area, Access::Read)?;
        self.app.db().await
    }

    /// Requires write permission for `area`, and begins a transaction. A browser session also needs
    /// a recent sign-in.
    pub async fn begin_write(&self, area: Area) -> Result<AuditedTx<'_>> {
        let tx = self.begin_write_without_reauth(area).await?;
        self.require_recent_sign_in()?;
        Ok(tx)
    }

    /// Locks the caller's own key or user, and fails if it has changed since authentication. Needed
    /// before creating something that is revoked when its creator loses access.
    pub async fn lock_own_record(&self, tx: &mut AuditedTx<'_>) -> Result<()> {
        let (locked, as_read) = match self.source {
            None => return Ok(()),
            Some(PermissionSource::ApiKey(id, updated_at)) => {
                let key = record::lock::<ApiKey>(tx.db(), self.account(), id).await?;
                (key.map(|key| key.timestamps), updated_at)
            }
            Some(PermissionSource::User(issuer, id, updated_at)) => {
                let user = record::lock::<User>(tx.db(), issuer, id).await?;
                (user.map(|user| user.timestamps), updated_at)
            }
        };
        if locked.is_some_and(|timestamps| timestamps.updated_at == as_read) {
            return Ok(());
        }
        Err(Error::Conflict("your own access was changed during this request; try again".into()))
    }

    /// Like [`Self::begin_write`], but needs no recent sign-in, so that any session can take access
    /// away. If the write turns out to do more than that, the caller must call
    /// [`Self::require_recent_sign_in`].
    pub async fn begin_write_without_reauth(&self, area: Area) -> Result<AuditedTx<'_>> {
        self.require(area, Access::Write)?;
        AuditedTx::begin(&self.app, self.audit_context.clone()).await
    }

    pub async fn find<T: Audited>(&self, tenant: T::Tenant, id: T::Id) -> Result<T> {
        let found = record::find::<T>(&mut *self.db_for_read(T::AREA).await?, tenant, id).await?;
        found
            .filter(|found| self.audit_context.can_access(found.subject().issuer_id))
            .or_not_found()
    }

    pub async fn page<T: Audited>(
        &self,
        list: Listing<T>,
        page: PageRequest<T::Id>,
    ) -> Result<Page<T>> {
        Ok(list.page(&mut *self.db_for_read(T::AREA).await?, page).await?)
    }

    /// Scopes the caller to one of its issuers, given by slug or id. An issuer that the caller may
    /// not access is reported as not found.
    pub async fn for_issuer(&self, issuer: &str) -> Result<IssuerAdmin> {
        self.for_cached_issuer(directory::current_issuer(&self.app, issuer).await?)
            .ok_or(Error::NotFound("issuer"))
    }

    pub fn for_cached_issuer(&self, tenant: Arc<CachedIssuer>) -> Option<IssuerAdmin> {
        let has_access = tenant.issuer.account_id == self.account()
            && self.audit_context.can_access(Some(tenant.id()));
        has_access.then(|| self.clone().into_issuer_admin(tenant))
    }

    /// The issuer to confine a new API key or webhook to: the one named in the request, or else the
    /// one that the caller is confined to, if any.
    pub async fn resolve_confinement(&self, named: Option<&str>) -> Result<Option<IssuerId>> {
        let Some(named) = named.filter(|named| !named.is_empty()) else {
            return Ok(self.audit_context.confined_to);
        };
        match self.for_issuer(named).await {
            Err(Error::NotFound(_)) => {
                Err(Error::invalid("issuer_id", "is not one of your issuers"))
            }
            entered => Ok(Some(entered?.issuer())),
        }
    }
}

/// An [`Admin`] scoped to one issuer that it may access.
#[derive(Clone)]
pub struct IssuerAdmin {
    admin: Admin,
    pub tenant: Arc<CachedIssuer>,
}

impl IssuerAdmin {
    /// The operator of the installation, scoped to an issuer of any account.
    pub async fn operator(app: &App, issuer: &str) -> Result<Self> {
        let tenant = directory::current_issuer(app, issuer).await?;
        Ok(Admin::operator(app, tenant.issuer.account_id).into_issuer_admin(tenant))
    }

    pub fn issuer(&self) -> IssuerId {
        self.tenant.id()
    }

    pub fn validate_outbound_url(&self, field: &str, url: Option<&HttpUrl>) -> Result<()> {
        self.app.validate_outbound_url(&self.tenant.issuer, field, url)
    }

    /// Locks a user for editing. Whoever can edit a user could sign in as that user, so the caller
    /// must have all of the user's permissions.
    pub async fn edit_user(&self, tx: &mut AuditedTx<'_>, id: UserId) -> Result<Edit<User>> {
        let user = tx.edit::<User>(self.issuer(), id).await?;
        self.require_permissions(&user.spec.permissions)?;
        Ok(user)
    }

    pub async fn get<T: Audited<Tenant = IssuerId>>(&self, id: T::Id) -> Result<T> {
        self.find(self.issuer(), id).await
    }
}

impl std::ops::Deref for IssuerAdmin {
    type Target = Admin;

    fn deref(&self) -> &Admin {
        &self.admin
    }
}

/// How recent a sign-in must be for a sensitive action, which an agent that controls the user's
/// browser must not be able to take.
const MAX_RECENT_SIGN_IN_AGE: Duration = Duration::minutes(5);

pub fn require_recent_sign_in(signed_in_at: Timestamp, now: Timestamp) -> Result<()> {
    if now - signed_in_at <= MAX_RECENT_SIGN_IN_AGE {
        Ok(())
    } else {
        Err(Error::ReauthenticationRequired)
    }
}
