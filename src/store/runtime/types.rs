//! Conversions between domain types and Postgres column types.
//!
//! Decoding does not repeat input validation, because a stored value must always be readable.

use serde_json::value::RawValue;
use sqlx::encode::IsNull;
use sqlx::error::BoxDynError;
use sqlx::postgres::{PgArgumentBuffer, PgHasArrayType, PgTypeInfo, PgValueRef};
use sqlx::types::Json;
use sqlx::{Decode, Encode, Postgres, Type};
use time::OffsetDateTime;
use uuid::Uuid;

use crate::domain::agent_auth::grant::Grants;
use crate::domain::agent_auth::host::HostStatus;
use crate::domain::agent_auth::session::Mode;
use crate::domain::aid::Address;
use crate::domain::audit::access::{AccessAction, AccessLogDays, AccessOutcome};
use crate::domain::audit::webhook::{DeliveryStatus, EventType, WebhookAuth, WebhookStatus};
use crate::domain::common::emoji::EmojiId;
use crate::domain::common::hash::SecretHash;
use crate::domain::common::id::*;
use crate::domain::common::jose::{Jwk, KeySet};
use crate::domain::common::rate::PerMinute;
use crate::domain::common::scope::{Scope, Scopes};
use crate::domain::common::text::{
    AbsoluteUri, ExternalId, FreeObject, HttpUrl, Label, Name, Note,
};
use crate::domain::fleet::activity::Outcome;
use crate::domain::fleet::agent::{AgentStatus, Lifetime, LifetimeCeiling, Provenance};
use crate::domain::fleet::agent_action::ActionKind;
use crate::domain::fleet::anomaly::{AnomalyKind, AnomalyStatus, Severity};
use crate::domain::fleet::ownership::OwnerStatus;
use crate::domain::fleet::role::RoleId;
use crate::domain::fleet::trust::Score;
use crate::domain::fleet::verifier::Credential;
use crate::domain::oauth::application::RedirectUri;
use crate::domain::oauth::audience_id::AudienceId;
use crate::domain::oauth::authorization::{CodeBinding, SignIn};
use crate::domain::oauth::custom_claims::CustomClaims;
use crate::domain::oauth::grant_type::Grant;
use crate::domain::oauth::resource::{Availability, JwtType};
use crate::domain::oauth::signing_key::Algorithm;
use crate::domain::oauth::trusted_issuer::Domain;
use crate::domain::people::approval::{ApprovalStatus, Question};
use crate::domain::people::delegation::{Basis, DelegationStatus};
use crate::domain::people::group_roles::GroupRoles;
use crate::domain::people::organization::{MemberId, MemberLimit, OrganizationStatus};
use crate::domain::people::provisioning::ClaimedGroups;
use crate::domain::people::user::{UserStatus, UsernameType};
use crate::domain::tenancy::api_key::{KeyStatus, Network};
use crate::domain::tenancy::issuer::{IssuerStatus, Slug};
use crate::domain::tenancy::permission::Permissions;
use crate::domain::{StrEnum, Timestamp};

/// Stores each listed type as a `$column`, given an encoding and a decoding expression.
macro_rules! stored_as {
    ($column:ty, |$this:ident| $write:expr, |$stored:ident| $read:expr; $($name:ty),+ $(,)?) => {$(
        impl Type<Postgres> for $name {
            fn type_info() -> PgTypeInfo {
                <$column as Type<Postgres>>::type_info()
            }
        }

        impl Encode<'_, Postgres> for $name {
            fn encode_by_ref(&self, buffer: &mut PgArgumentBuffer) -> Result<IsNull, BoxDynError> {
                let $this = self;
                Encode::<Postgres>::encode_by_ref(&$write, buffer)
            }
        }

        impl Decode<'_, Postgres> for $name {
            fn decode(value: PgValueRef<'_>) -> Result<Self, BoxDynError> {
                let $stored = <$column as Decode<Postgres>>::decode(value)?;
                Ok($read)
            }
        }
    )+};
}

/// Like the macro above, and also allows the types in Postgres arrays.
macro_rules! stored_with_arrays_as {
    ($column:ty, |$this:ident| $write:expr, |$stored:ident| $read:expr; $($name:ty),+ $(,)?) => {
        stored_as!($column, |$this| $write, |$stored| $read; $($name),+);
        $(impl PgHasArrayType for $name {
            fn array_type_info() -> PgTypeInfo {
                <$column>::array_type_info()
            }
        })+
    };
}

stored_with_arrays_as!(Uuid, |id| id.0, |uuid| Self(uuid);
    AccountId, AgentActionId, AgentId, AnomalyId, ApplicationId, ApprovalId, AuthorizationId, DelegationId,
    LinkId, PasskeyId, CapabilityId, HostId, TrustedIssuerId, DeliveryId, EventId, GroupId, IssuerId, KeyId, MembershipId,
    OrganizationId, ResourceId, ScimGroupId, SigningKeyId, UserId, VerifierId, WebhookId,
);
stored_with_arrays_as!(String, |text| &**text, |text| Self::trusted(text);
    Domain, RedirectUri,
    AbsoluteUri, Address, AudienceId, EmojiId, EventType, ExternalId, HttpUrl, Label, Name, Network, Note, Scope, Slug,
);
stored_with_arrays_as!(String, |word| word.as_str(), |text| Self::parse(&text).ok_or("unknown variant")?;
    AccessAction, AccessOutcome, ActionKind, ApprovalStatus, Basis, HostStatus, JwtType, Mode, DelegationStatus, Provenance,
    AgentStatus, Algorithm, AnomalyKind, AnomalyStatus, Availability, DeliveryStatus, Grant,
    IssuerStatus, KeyStatus, Outcome, OwnerStatus, Severity, OrganizationStatus, UserStatus, UsernameType, WebhookStatus,
);
stored_with_arrays_as!(i64, |number| number.0, |number| Self(number);
    AccessLogDays, Lifetime, LifetimeCeiling, MemberLimit, PerMinute, RoleId,
);
stored_with_arrays_as!(OffsetDateTime, |at| OffsetDateTime::from(*at), |at| at.into(); Timestamp);
stored_with_arrays_as!(Json<Box<RawValue>>, |object| Json(object), |json| Self::trusted(json.0); FreeObject);
stored_as!(Json<Self>, |value| Json(value), |json| json.0;
    ClaimedGroups, CodeBinding, Credential, CustomClaims, Grants, GroupRoles, Jwk, KeySet, Question, SignIn, WebhookAuth,
);
stored_as!(Vec<Scope>, |scopes| scopes.as_slice(), |scopes| Self::from_distinct(scopes); Scopes);
stored_as!(Scopes, |permissions| &permissions.0, |scopes| Self(scopes); Permissions);
stored_as!(f64, |score| score.0, |score| Self(score); Score);
stored_as!([u8; 32], |hash| hash.0, |bytes| Self(bytes); SecretHash);
stored_as!(String, |id| id.to_string(), |text| Self::parse(&text).ok_or("not an id")?; MemberId);
