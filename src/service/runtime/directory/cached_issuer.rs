//! A cached issuer with its roles, resources and keys, loaded once for each revision.

use std::sync::{Arc, OnceLock};

use secrecy::ExposeSecret;
use uuid::Uuid;

use super::CachedCapability;
use crate::crypto::{JwtVerifier, KeyPair, Keyring, Signer};
use crate::domain::Timestamp;
use crate::domain::common::id::{IssuerId, ResourceId, SigningKeyId};
use crate::domain::common::uri;
use crate::domain::fleet::role::{Role, RoleId};
use crate::domain::oauth::application::ApplicationAudience;
use crate::domain::oauth::audience::{Audience, ResourceIndex};
use crate::domain::oauth::resource::Resource;
use crate::domain::oauth::signing_key::{Algorithm, KeyPhase, SigningKey};
use crate::domain::oauth::trusted_issuer::TrustedIssuer;
use crate::domain::people::group_roles::{self, MappedScimGroup, UserScopes};
use crate::domain::people::user::User;
use crate::domain::tenancy::issuer::{Issuer, Settings};
use crate::service::Result;
use crate::service::runtime::cache::estimate_size;
use crate::store::runtime::record;
use crate::store::{self, Db};

pub struct CachedIssuer {
    pub issuer: Issuer,
    /// The `iss` of its tokens.
    pub url: String,
    url_by_id: String,
    /// The `resource` of a token for the management API.
    pub management_audience: String,
    pub(super) revision: Uuid,
    /// Sorted by id, as are the resources and keys.
    pub roles: Vec<Role>,
    pub resources: ResourceIndex,
    application_audiences: Vec<ApplicationAudience>,
    pub trusted_issuers: Vec<TrustedIssuer>,
    mapped_scim_groups: Vec<MappedScimGroup>,
    /// Sorted by name.
    pub capabilities: Vec<CachedCapability>,

    keys: Vec<CachedSigningKey>,
}

struct CachedSigningKey {
    record: SigningKey,
    verifier: JwtVerifier,
    signer: OnceLock<Arc<Signer>>,
}

impl CachedIssuer {
    /// Reads the revision first, so that a write committed during the load makes the next request
    /// load again.
    pub(super) async fn load(db: &mut Db, public_url: &str, id: IssuerId) -> Result<Option<Self>> {
        let Some((issuer, revision)) = store::tenancy::issuers::find_with_revision(db, id).await?
        else {
            return Ok(None);
        };
        let resources = ResourceIndex::new(record::all(db, id).await?);
        let keys = record::all::<SigningKey>(db, id).await?.into_iter().map(|record| {
            let verifier = JwtVerifier::from_jwk(&record.jwk.parse(), record.alg)?;
            Ok(CachedSigningKey { record, verifier, signer: OnceLock::new() })
        });
        let mut capabilities: Vec<_> =
            record::all(db, id).await?.into_iter().map(CachedCapability::new).collect();
        capabilities.sort_by(|a, b| a.capability.spec.name.cmp(&b.capability.spec.name));
        let trusted_issuers: Vec<TrustedIssuer> = record::all(db, id).await?;
        let mapped: Vec<_> =
            trusted_issuers.iter().flat_map(|it| it.spec.group_roles.groups()).collect();
        Ok(Some(Self {
            url: format!("{public_url}/{}", issuer.slug),
            url_by_id: format!("{public_url}/{id}"),
            management_audience: format!("{public_url}/v1"),
            issuer,
            revision,
            capabilities,
            mapped_scim_groups: store::scim::groups::find_mapped(db, id, &mapped).await?,
            trusted_issuers,
            keys: keys.collect::<Result<_>>()?,
            roles: record::all(db, id).await?,
            application_audiences: store::oauth::applications::list_audiences(db, id).await?,

            resources,
        }))
    }

    pub fn id(&self) -> IssuerId {
        self.issuer.id
    }

    pub fn settings(&self) -> &Settings {
        self.issuer.settings()
    }

    /// The issuer's two URLs: by slug and by id.
    pub fn urls(&self) -> [&str; 2] {
        [&self.url, &self.url_by_id]
    }

    pub fn is_management(&self, audience: Option<&str>) -> bool {
        audience.is_some_and(|audience| uri::equivalent(audience, &self.management_audience))
    }

    pub fn trusted_issuer(&self, iss: &str) -> Option<&TrustedIssuer> {
        let all = || self.trusted_issuers.iter();
        all()
            .find(|trusted| *trusted.spec.issuer == *iss)
            .or_else(|| all().find(|trusted| trusted.has_iss(iss)))
    }

    /// The trusted issuers through which people can sign in.
    pub fn sign_in_providers(&self) -> impl Iterator<Item = &TrustedIssuer> {
        self.trusted_issuers.iter().filter(|trusted| trusted.spec.client_id.is_some())
    }

    pub fn capability(&self, name: &str) -> Option<&CachedCapability> {
        self.capabilities.get(
            self.capabilities.binary_search_by(|it| (*it.capability.spec.name).cmp(name)).ok()?,
        )
    }

    pub fn role(&self, id: Option<RoleId>) -> Option<&Role> {
        let index = self.roles.binary_search_by_key(&id?.0, |role| role.id.0).ok()?;
        self.roles.get(index)
    }

    /// The roles that the user's groups give them.
    pub fn user_roles(&self, user: &User) -> impl Iterator<Item = &Role> + use<'_> {
        let ids = group_roles::roles_of(user, &self.trusted_issuers, &self.mapped_scim_groups);
        ids.into_iter().filter_map(|id| self.role(Some(id)))
    }

    pub fn user_scopes(&self, user: &User) -> UserScopes {
        UserScopes::new(user, self.user_roles(user))
    }

    pub fn resource(&self, id: ResourceId) -> Option<&Resource> {
        self.resources.get(id)
    }

    pub fn audience<'a>(&'a self, identifier: &'a str) -> Audience<'a> {
        let audience =
            self.resources.audience(identifier).with_applications(&self.application_audiences);
        if audience.registered.is_none() && self.is_management(Some(identifier)) {
            return audience.with_identifier(&self.management_audience);
        }
        audience
    }

    pub fn all_keys(&self) -> impl DoubleEndedIterator<Item = &SigningKey> {
        self.keys.iter().map(|key| &key.record)
    }

    pub fn published_keys(&self, now: Timestamp) -> impl DoubleEndedIterator<Item = &SigningKey> {
        self.all_keys().filter(move |key| key.phase(now) != KeyPhase::Expired)
    }

    pub fn verification_key(&self, kid: SigningKeyId, now: Timestamp) -> Option<&JwtVerifier> {
        let key = self.keys.iter().find(|key| key.record.id == kid)?;
        (key.record.phase(now) != KeyPhase::Expired).then_some(&key.verifier)
    }

    /// The current signer for `alg`, if there is one. Unseals the private key on first use.
    pub fn signer(
        &self,
        keyring: &Keyring,
        alg: Algorithm,
        now: Timestamp,
    ) -> Result<Option<Arc<Signer>>> {
        let Some(CachedSigningKey { record, signer, .. }) =
            self.keys.iter().rfind(|key| key.record.is_active_for(alg, now))
        else {
            return Ok(None);
        };
        if signer.get().is_none() {
            let kid = record.id.to_string();
            let der = keyring.open(&kid, &record.sealed_private_key)?;
            let pair = KeyPair::from_pkcs8(alg, der.expose_secret())?;
            signer.get_or_init(|| Arc::new(Signer::new(pair, kid)));
        }
        Ok(signer.get().cloned())
    }

    /// The approximate size in memory, in bytes.
    pub(super) fn approximate_bytes(&self) -> usize {
        let parts = (self.roles.iter().map(estimate_size))
            .chain(self.resources.iter().map(estimate_size))
            .chain(self.application_audiences.iter().map(estimate_size))
            .chain(self.trusted_issuers.iter().map(estimate_size))
            .chain(self.mapped_scim_groups.iter().map(estimate_size))
            .chain(self.capabilities.iter().map(|it| estimate_size(&it.capability)));
        estimate_size(&self.issuer)
            + parts.sum::<usize>()
            + self.resources.index_bytes()
            + 8000 * self.keys.len()
    }
}
