//! Users: the people who own, approve and administer agents.

use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;

use super::provisioning::Provisioning;
use crate::domain::Invalid;
use crate::domain::Timestamp;
use crate::domain::common::emoji::EmojiId;
use crate::domain::common::id::{IssuerId, UserId};
use crate::domain::common::scope::Scopes;
use crate::domain::common::state::State;
use crate::domain::common::str_enum::str_enum;
use crate::domain::common::text::{FreeObject, Name};
use crate::domain::common::time::Timestamps;
use crate::domain::tenancy::permission::Permissions;

#[derive(Debug, Clone, Serialize, ToSchema)]
pub struct User {
    pub id: UserId,
    pub issuer_id: IssuerId,
    #[serde(flatten)]
    pub spec: UserSpec,
    #[serde(flatten)]
    pub state: State<UserStatus>,
    #[serde(flatten)]
    pub provisioning: Provisioning,
    /// When a provider last revoked all the user's tokens. Each revocation has a later time.
    #[serde(skip)]
    pub tokens_revoked_at: Option<Timestamp>,
    #[serde(flatten)]
    pub timestamps: Timestamps,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct UserSpec {
    #[serde(default)]
    pub username_type: UsernameType,
    /// Unique within the issuer, ignoring case.
    pub username: Name,
    /// `first_name`, `last_name`, `display_name` and anything else.
    #[serde(default)]
    pub profile: FreeObject,
    #[serde(default)]
    pub scopes: Scopes,
    /// The user's management permissions in this issuer. A user with any is an administrator.
    #[serde(default)]
    pub permissions: Permissions,
    /// Generated if not provided.
    pub emoji_id: Option<EmojiId>,
    #[serde(default)]
    pub custom_fields: FreeObject,
    #[serde(default)]
    pub metadata: FreeObject,
}

str_enum! {
    #[derive(Default)]
    UsernameType {
        #[default]
        Email = "email",
        Phone = "phone",
        UniqueName = "unique-name",
    }
}

str_enum! {
    UserStatus {
        Active = "active",
        Suspended = "suspended",
        Disabled = "disabled",
        Blocked = "blocked",
    }
}

impl UsernameType {
    /// The type that a username has by its looks.
    pub fn of(username: &str) -> Self {
        match username {
            _ if username.contains('@') => Self::Email,
            _ if username.starts_with('+') => Self::Phone,
            _ => Self::UniqueName,
        }
    }
}

impl UserSpec {
    /// A user with only a username. The caller must still validate it.
    pub fn named(username: Name) -> Self {
        Self {
            username_type: UsernameType::of(&username),
            username,
            profile: FreeObject::default(),
            scopes: Scopes::default(),
            permissions: Permissions::default(),
            emoji_id: None,
            custom_fields: FreeObject::default(),
            metadata: FreeObject::default(),
        }
    }

    pub fn validated(self) -> Result<Self, Invalid> {
        let text = &*self.username;
        let (is_valid, rule) = match self.username_type {
            UsernameType::Email => (is_email(text), "must be an email address"),
            UsernameType::Phone => (is_phone(text), "must be a phone number such as +14155550100"),
            // A name with an `@` could be mistaken for another user's email.
            UsernameType::UniqueName => {
                (!text.contains(['@', ' ']), "must not contain `@` or spaces")
            }
        };
        if is_valid { Ok(self) } else { Err(Invalid::new("username", rule)) }
    }
}

impl User {
    pub fn is_active(&self) -> bool {
        self.state.status == UserStatus::Active
    }

    pub fn is_administrator(&self) -> bool {
        !self.spec.permissions.0.is_empty()
    }

    pub fn email(&self) -> Option<&str> {
        Some(&*self.spec.username).filter(|_| self.spec.username_type == UsernameType::Email)
    }

    pub fn display_name(&self) -> String {
        let profile = self.spec.profile.parse();
        let part = |name| profile.get(name).and_then(Value::as_str);
        let full = [part("first_name"), part("last_name")].into_iter().flatten();
        let full = full.collect::<Vec<_>>().join(" ");
        let choices = [part("display_name").unwrap_or_default(), &full];
        choices.into_iter().find(|name| !name.is_empty()).unwrap_or(&self.spec.username).to_owned()
    }
}

/// Normalises a username or AID address for comparison. Not done in SQL, because Postgres's `lower`
/// depends on the database's locale.
pub fn normalize_name(username: &str) -> String {
    username.trim().to_lowercase()
}

fn is_email(text: &str) -> bool {
    let (local, domain) = text.split_once('@').unwrap_or_default();
    !local.is_empty()
        && !domain.is_empty()
        && !domain.contains('@')
        && !text.contains(char::is_whitespace)
}

fn is_phone(text: &str) -> bool {
    text.strip_prefix('+').is_some_and(|digits| {
        (4..=15).contains(&digits.len()) && digits.bytes().all(|byte| byte.is_ascii_digit())
    })
}
