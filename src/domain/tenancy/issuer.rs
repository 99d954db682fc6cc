//! The issuer: one tenant, with its own URL, keys, people, agents and settings.

use serde::{Deserialize, Serialize};
use time::Duration;
use utoipa::ToSchema;

use crate::domain::agent_auth::session::SessionTimeouts;
use crate::domain::audit::access::AccessLogDays;
use crate::domain::common::id::{AccountId, IssuerId};
use crate::domain::common::rate::PerMinute;
use crate::domain::common::scope::Scopes;
use crate::domain::common::state::State;
use crate::domain::common::str_enum::str_enum;
use crate::domain::common::text::{
    AbsoluteUri, FreeObject, HttpUrl, Name, Note, bounded_integer, deserialize_bounded_list,
    validated_string,
};
use crate::domain::common::time::Timestamps;
use crate::domain::fleet::agent::Lifetime;
use crate::domain::oauth::audience_id::AudienceId;
use crate::domain::oauth::signing_key::Algorithm;
use crate::domain::oauth::trusted_issuer::Domain;

#[derive(Debug, Clone, Serialize, ToSchema)]
pub struct Issuer {
    pub id: IssuerId,
    pub account_id: AccountId,
    pub slug: Slug,
    #[serde(flatten)]
    pub spec: IssuerSpec,
    #[serde(flatten)]
    pub state: State<IssuerStatus>,
    #[serde(flatten)]
    pub timestamps: Timestamps,
}

impl Issuer {
    pub fn settings(&self) -> &Settings {
        &self.spec.settings
    }
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct IssuerSpec {
    pub name: Name,
    pub description: Option<Note>,
    pub links: Option<FreeObject>,
    /// Published as `scopes_supported`.
    #[serde(default)]
    pub available_scopes: Scopes,
    #[serde(default)]
    pub settings: Settings,
    #[serde(default)]
    pub metadata: FreeObject,
}

impl IssuerSpec {
    /// The fields that are set but have no effect: they are only stored and returned.
    pub fn ineffective_fields(&self) -> impl Iterator<Item = &'static str> {
        let Settings { access, branding, portals, security, .. } = &self.settings;
        let sections = [
            ("settings.access", access),
            ("settings.branding", branding),
            ("settings.portals", portals),
            ("settings.security", security),
        ];
        sections.into_iter().filter_map(|(name, section)| section.as_ref().map(|_| name))
    }
}

str_enum! {
    IssuerStatus { Active = "active", Suspended = "suspended", Deleted = "deleted" }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    pub signing_alg: Algorithm,
    /// The rate limit for each agent whose policy does not set one.
    pub agent_requests_per_minute: PerMinute,
    /// The rate limit for each user's sign-ins and their applications' token requests.
    pub user_requests_per_minute: PerMinute,
    /// The rate limit for each IP address on unauthenticated routes.
    pub anonymous_requests_per_minute: PerMinute,
    /// Reject an AID proof that has been used before.
    pub single_use_proofs: bool,
    /// Allow introspection without credentials.
    pub insecure_open_introspection: bool,
    /// Write a `machine.token.issued` event for every token.
    pub token_events: bool,
    /// Disable an agent automatically when its token volume is extreme.
    pub auto_contain: bool,
    /// Whether the `sub` of a delegated token is the user or the agent.
    pub delegated_subject: DelegatedSubject,
    pub delegated_token_ttl: Lifetime,
    /// The maximum number of agents in a delegation chain.
    pub max_delegation_depth: Depth,
    /// A dashboard that hosts its own `/agents/authorize` page.
    pub frontend_url: Option<HttpUrl>,
    /// Origins whose pages may call this issuer's management routes.
    #[serde(deserialize_with = "deserialize_bounded_list")]
    pub allowed_origins: Vec<HttpUrl>,
    /// Whether MCP clients may register themselves.
    pub client_registration: ClientRegistration,
    /// If not empty, only clients from these domains may register themselves.
    #[serde(deserialize_with = "deserialize_bounded_list")]
    pub client_domains: Vec<Domain>,
    pub agent_auth: SessionTimeouts,
    /// The resource of an agent's token if its request names none.
    pub default_resource: Option<AbsoluteUri>,
    /// How long a refresh token keeps working after it was first used.
    pub refresh_token_grace_seconds: GraceSeconds,
    pub access_log_days: AccessLogDays,
    /// Refuse an agent while its owner is not active, and suspend it when its owner is deleted.
    pub stop_agents_with_owner: bool,
    // AuthPI's settings. They are only stored, so that its clients can read back what they wrote.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub access: Option<FreeObject>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub branding: Option<FreeObject>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub portals: Option<FreeObject>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub security: Option<FreeObject>,
}

impl Settings {
    pub fn refresh_token_grace(&self) -> Duration {
        Duration::seconds(self.refresh_token_grace_seconds.0)
    }

    pub fn default_audience(&self) -> Option<AudienceId> {
        self.default_resource.as_deref().map(AudienceId::trusted)
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            signing_alg: Algorithm::Rs256,
            agent_requests_per_minute: PerMinute(600),
            user_requests_per_minute: PerMinute(120),
            anonymous_requests_per_minute: PerMinute(600),
            single_use_proofs: false,
            insecure_open_introspection: false,
            token_events: false,
            auto_contain: false,
            delegated_subject: DelegatedSubject::User,
            delegated_token_ttl: Lifetime(300),
            max_delegation_depth: Depth(5),
            frontend_url: None,
            allowed_origins: Vec::new(),
            client_registration: ClientRegistration::Closed,
            client_domains: Vec::new(),
            agent_auth: SessionTimeouts::default(),
            default_resource: None,
            refresh_token_grace_seconds: GraceSeconds(10),
            access_log_days: AccessLogDays::DEFAULT,
            stop_agents_with_owner: false,
            access: None,
            branding: None,
            portals: None,
            security: None,
        }
    }
}

str_enum! {
    DelegatedSubject { User = "user", Agent = "agent" }
}

str_enum! {
    ClientRegistration { Closed = "closed", Open = "open" }
}

bounded_integer!(Depth, 1, 16);
bounded_integer!(GraceSeconds, 0, 300);

validated_string!(
    /// The last path segment of an issuer's URL. It contains no `_` or `.`, so it cannot collide
    /// with an id or a file name.
    Slug, 63, validate_slug
);

/// Top-level route names, including some reserved for future routes.
const RESERVED_SLUGS: [&str; 11] = [
    "account", "admin", "api", "assets", "console", "docs", "healthz", "me", "metrics", "oauth",
    "readyz",
];

fn validate_slug(text: String) -> Result<String, &'static str> {
    let allowed = |byte: u8| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-');
    if text.is_empty() || text.starts_with('-') || !text.bytes().all(allowed) {
        return Err("must be lower-case letters, digits and dashes, and not start with a dash");
    }
    let is_version = text.strip_prefix('v').is_some_and(|rest| rest.parse::<u8>().is_ok());
    if is_version || RESERVED_SLUGS.contains(&text.as_str()) {
        return Err("must not be the name of one of Deputy's own routes");
    }
    Ok(text)
}
