//! A user as a SCIM resource, and what a sync may do to one.

use serde_json::{Value, json};

use super::patch::set;
use super::values::take;
use super::{BadRequest, Document, ScimType};
use crate::domain::common::text::{ExternalId, FreeObject, Name};
use crate::domain::people::user::{User, UserSpec, UserStatus, UsernameType, normalize_name};

const STOPPED: &str = "was stopped by an administrator";

/// The attributes that are kept in a user's profile, with their keys there.
pub const PROFILE_KEYS: [(&[&str], &str); 3] = [
    (&["name", "givenName"], "first_name"),
    (&["name", "familyName"], "last_name"),
    (&["displayName"], "display_name"),
];

/// The user's writable attributes.
pub fn to_document(user: &User) -> Document {
    let mut document = Document::from_iter([("userName".into(), json!(user.spec.username))]);
    document
        .extend(user.provisioning.external_id.as_ref().map(|id| ("externalId".into(), json!(id))));
    document.extend(user.provisioning.scim_attributes.parse());
    let profile = user.spec.profile.parse();
    for (path, key) in PROFILE_KEYS {
        if let Some(name) = profile.get(key).filter(|name| name.is_string()) {
            set(&mut document, path, Some(name.clone()));
        }
    }
    if document.shift_remove("active").is_none() {
        document.insert("active".into(), user.is_active().into());
    }
    document
}

/// A valid resource, taken apart into what a user's record holds.
pub struct UserAttributes {
    pub username: Name,
    /// `None` leaves the status as it is.
    pub active: Option<bool>,
    external_id: Option<ExternalId>,
    rest: Document,
}

impl UserAttributes {
    /// `document` must come from [`read_resource`](super::values::read_resource).
    pub fn new(mut document: Document) -> Result<Self, BadRequest> {
        let missing = || ScimType::InvalidValue.because("userName is required");
        Ok(Self {
            username: take(&mut document, "userName")?.ok_or_else(missing)?,
            active: document.shift_remove("active").and_then(|active| active.as_bool()),
            external_id: take(&mut document, "externalId")?,
            rest: document,
        })
    }

    /// For a PATCH that has removed `active`. That changes no status, but hides the attribute until
    /// it is set again.
    pub fn hide_active_if_missing(&mut self) {
        if self.active.is_none() {
            self.rest.insert("active".into(), Value::Null);
        }
    }

    /// Writes everything but the status.
    pub fn apply_to(mut self, user: &mut User) -> Result<(), BadRequest> {
        let mut profile = user.spec.profile.parse();
        for (path, key) in PROFILE_KEYS {
            let pointer = format!("/{}", path.join("/"));
            set(&mut profile, &[key], json!(self.rest).pointer(&pointer).cloned());
            set(&mut self.rest, path, None);
        }
        self.rest.retain(|_, value| value.as_object().is_none_or(|members| !members.is_empty()));
        let too_large = |why| ScimType::InvalidValue.because(format!("a user's attributes {why}"));
        let is_same_name = self.username == user.spec.username;
        let spec = UserSpec {
            username_type: if is_same_name {
                user.spec.username_type
            } else {
                UsernameType::of(&self.username)
            },
            username: self.username,
            profile: FreeObject::try_from(profile).map_err(too_large)?,
            ..user.spec.clone()
        };
        user.spec = spec
            .validated()
            .map_err(|why| ScimType::InvalidValue.because(format!("userName {}", why.message)))?;
        user.provisioning.scim_attributes = FreeObject::try_from(self.rest).map_err(too_large)?;
        user.provisioning.external_id = self.external_id;
        user.provisioning.managed_by_provider = true;
        Ok(())
    }
}

/// Why a sync may not make the record stand for another person, if this change does. A first
/// `externalId` does not: it is how a sync adopts a user.
pub fn forbidden_rename(before: &User, after: &User, is_key_weaker: bool) -> Option<&'static str> {
    let external_id = &before.provisioning.external_id;
    let is_relinked = external_id.is_some() && *external_id != after.provisioning.external_id;
    let is_renamed = normalize_name(&before.spec.username) != normalize_name(&after.spec.username);
    if is_key_weaker && (is_renamed || is_relinked) {
        return Some("has permissions that this API key lacks");
    }
    // The sync could give the name to a new, active user.
    (is_renamed && is_stopped_by_administrator(before)).then_some(STOPPED)
}

/// Why a sync may neither reactivate nor delete the user, if it may not. Deleting a stopped user would
/// let the sync create them again as an active one.
pub fn protection(user: &User) -> Option<&'static str> {
    match user.is_administrator() {
        true => Some("is an administrator"),
        false => is_stopped_by_administrator(user).then_some(STOPPED),
    }
}

fn is_stopped_by_administrator(user: &User) -> bool {
    let is_suspended_by_sync = user.state.status == UserStatus::Suspended
        && user.provisioning.suspended_by_sync_at == Some(user.state.status_at);
    !user.is_active() && !is_suspended_by_sync
}
