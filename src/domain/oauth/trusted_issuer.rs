//! External issuers whose tokens are accepted, such as a company's identity provider or a workload
//! platform.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::domain::Timestamp;
use crate::domain::common::id::{IssuerId, LinkId, TrustedIssuerId, UserId};
use crate::domain::common::jose::{Jws, KeySet, pasted_key};
use crate::domain::common::scope::{Scope, Scopes};
use crate::domain::common::text::{HttpUrl, Name, deserialize_bounded_list, validated_string};
use crate::domain::common::time::Timestamps;
use crate::domain::common::uri;
use crate::domain::people::group_roles::GroupRoles;
use crate::domain::people::user::User;

#[derive(Debug, Clone, Serialize, ToSchema)]
pub struct TrustedIssuer {
    pub id: TrustedIssuerId,
    pub issuer_id: IssuerId,
    #[serde(flatten)]
    pub spec: TrustedIssuerSpec,
    #[serde(skip)]
    pub sealed_client_secret: Option<Vec<u8>>,
    #[serde(flatten)]
    pub timestamps: Timestamps,
}

/// If neither `jwks` nor `jwks_uri` is set, the issuer's keys are found by OpenID discovery.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct TrustedIssuerSpec {
    /// The `iss` of the issuer's tokens. Cannot be changed.
    pub issuer: Name,
    pub name: Option<Name>,
    /// The `aud` that the issuer's tokens must have. If unset, the issuer can only be used for
    /// sign-in.
    pub audience: Option<Name>,
    /// A subject with a verified email in one of these domains is linked to the user with that
    /// email. An empty list disables linking by email.
    #[serde(default, deserialize_with = "deserialize_bounded_list")]
    pub email_domains: Vec<Domain>,
    /// Whether an email counts as verified if the token says nothing either way. It then links only
    /// a user who has no other way to sign in.
    #[serde(default)]
    pub trust_email: bool,
    /// Whether a first sign-in with a verified email in `email_domains` creates its user.
    #[serde(default)]
    pub create_users: bool,
    /// The roles whose scopes the members of the issuer's groups have.
    #[serde(default)]
    pub group_roles: GroupRoles,
    #[serde(default, deserialize_with = "pasted_key::deserialize_key_set")]
    pub jwks: Option<KeySet>,
    pub jwks_uri: Option<HttpUrl>,
    /// Deputy's client id at this issuer. If set, users can sign in through the issuer.
    pub client_id: Option<Name>,
}

validated_string!(
    /// A DNS name, in lower case.
    Domain, 253, validate_domain
);

fn validate_domain(text: String) -> Result<String, &'static str> {
    // People write a domain as it appears in an address.
    let text = text.trim().trim_start_matches('@');
    let is_label = |label: &str| {
        !label.is_empty() && label.chars().all(|c| c.is_ascii_alphanumeric() || c == '-')
    };
    if text.split('.').all(is_label) {
        Ok(text.to_ascii_lowercase())
    } else {
        Err("must be a domain, such as example.com")
    }
}

impl TrustedIssuer {
    pub fn label(&self) -> &str {
        self.spec.name.as_ref().unwrap_or(&self.spec.issuer)
    }

    /// Checks the audience and times of a token that this issuer signed, and returns its expiry.
    pub fn validate_claims(&self, token: &Jws, now: Timestamp) -> Result<Timestamp, String> {
        if self
            .spec
            .audience
            .as_deref()
            .is_none_or(|audience| !token.list_claim("aud").contains(&audience))
        {
            return Err(format!(
                "does not have the audience that its issuer is trusted for: its aud is {}",
                token.describe_claim("aud")
            ));
        }
        Ok(token.validate_times(now)?)
    }

    /// Whether `iss` names this issuer.
    pub fn has_iss(&self, iss: &str) -> bool {
        *self.spec.issuer == *iss || (iss == "accounts.google.com" && self.is_google())
    }

    /// Google's `iss` appears both with and without the scheme.
    pub(super) fn is_google(&self) -> bool {
        let issuer = &*self.spec.issuer;
        issuer == "accounts.google.com" || uri::equivalent(issuer, "https://accounts.google.com")
    }
}

/// The scopes of a trusted issuer's token, from `scope` and `scp`. Empty if it has neither.
pub fn token_scopes(token: &Jws) -> Scopes {
    let lists = token.list_claim("scope").into_iter().chain(token.list_claim("scp"));
    let words = lists.flat_map(str::split_whitespace).take(1000);
    words.filter_map(|word| Scope::try_from(word.to_owned()).ok()).collect()
}

/// Maps a trusted issuer's subject to a local user.
#[derive(Debug, Clone, Serialize, ToSchema)]
pub struct UserLink {
    pub id: LinkId,
    pub issuer_id: IssuerId,
    pub user_id: UserId,
    pub trusted_issuer_id: TrustedIssuerId,
    pub subject: Name,
    /// Whether an administrator created the link, as opposed to an email match. Only explicit links
    /// are valid for users who are administrators.
    pub explicit: bool,
    #[serde(flatten)]
    pub timestamps: Timestamps,
}

impl UserLink {
    /// Whether the link is valid given the user's current permissions.
    pub fn is_valid_for(&self, user: &User) -> bool {
        self.explicit || !user.is_administrator()
    }
}
