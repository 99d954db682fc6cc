//! Finds a record by the name that a person typed in place of its id.
//!
//! An id is taken as it is, so that the logs of a deleted record can still be read. `field` is the
//! name under which a mistake is reported. The caller must have checked its own permission.

use crate::domain::audit::access_tally::OTHER;
use crate::domain::common::id::{AgentId, ResourceId, UserId};
use crate::domain::common::text::shorten;
use crate::domain::oauth::audience_id::AudienceId;
use crate::service::{Error, IssuerAdmin, Result};
use crate::store;

/// How many of the records that share a name an error lists.
const MAX_LISTED: usize = 5;

pub async fn agent(
    admin: &IssuerAdmin,
    field: &str,
    text: Option<&str>,
) -> Result<Option<AgentId>> {
    let Some(text) = text.map(str::trim) else { return Ok(None) };
    if let Some(id) = AgentId::parse(text) {
        return Ok(Some(id));
    }
    let (db, limit) = (&mut *admin.app.db().await?, MAX_LISTED as i64);
    let mut found =
        store::fleet::agent_lookups::find_ids_by_name(db, admin.issuer(), text, limit).await?;
    // An agent may name itself after another's id, so both readings of such a text count.
    if let Some((name, id)) = split_name_and_id(text) {
        let known = store::fleet::agents::names(db, admin.issuer(), &[id]).await?;
        found.extend(known.get(&id).is_some_and(|own| own.trim() == name).then_some(id));
    }
    only_one(found, field, "agent", text).map(Some)
}

/// Takes an id, a username or a display name.
pub async fn user(admin: &IssuerAdmin, field: &str, text: Option<&str>) -> Result<Option<UserId>> {
    let Some(text) = text.map(str::trim) else { return Ok(None) };
    if let Some(id) = UserId::parse(text) {
        return Ok(Some(id));
    }
    let (db, issuer) = (&mut *admin.app.db().await?, admin.issuer());
    if let Some(user) = store::people::users::find_by_username(db, issuer, text).await? {
        return Ok(Some(user.id));
    }
    let limit = MAX_LISTED as i64;
    let found = store::people::users::find_ids_by_display_name(db, issuer, text, limit).await?;
    only_one(found, field, "person", text).map(Some)
}

/// Returns the resource's identifier. A URI need not be registered, since tokens may be for any.
pub fn resource(admin: &IssuerAdmin, field: &str, text: Option<&str>) -> Result<Option<String>> {
    let Some(text) = text.map(str::trim) else { return Ok(None) };
    let (id, name) = (ResourceId::parse(text), text.to_lowercase());
    let resources = admin.tenant.resources.iter();
    let found: Vec<_> = resources
        .filter(|it| Some(it.id) == id || it.spec.name.to_lowercase() == name)
        .map(|it| it.spec.identifier.to_string())
        .take(MAX_LISTED)
        .collect();
    let is_audience = AudienceId::try_from(text.to_owned()).is_ok() || text == OTHER;
    if admin.tenant.resources.find(text).is_some() || (found.is_empty() && is_audience) {
        return Ok(Some(text.to_owned()));
    }
    only_one(found, field, "resource", text).map(Some)
}

/// Names an agent in a way that [`agent`] reads back, even if other agents have the same name.
pub fn with_id(name: &str, id: AgentId) -> String {
    format!("{name} ({id})")
}

fn split_name_and_id(text: &str) -> Option<(&str, AgentId)> {
    let (name, id) = text.strip_suffix(')')?.rsplit_once('(')?;
    Some((name.trim(), AgentId::parse(id)?))
}

fn only_one<T: ToString>(mut found: Vec<T>, field: &str, noun: &str, text: &str) -> Result<T> {
    let text = shorten(text, 100);
    match found.len() {
        0 => Err(Error::invalid(field, format!("{text:?} is not a known {noun}"))),
        1 => Ok(found.remove(0)),
        _ => {
            let ids = found.iter().map(T::to_string).collect::<Vec<_>>().join(", ");
            let message = format!("{text:?} names more than one {noun}; use one of {ids}");
            Err(Error::invalid(field, message))
        }
    }
}
