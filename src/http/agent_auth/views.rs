//! Agents, grants and approvals as the protocol shows them.

use serde_json::{Value, json};

use crate::domain::Timestamp;
use crate::domain::agent_auth::grant::{CapabilityGrant, GrantStatus};
use crate::domain::agent_auth::tenure::Phase;
use crate::domain::approval::POLL_INTERVAL;
use crate::service::agent_auth::{Report, Ticket};
use crate::service::directory::View;

pub fn agent(view: &View<'_>, report: &Report) -> Value {
    let Report { agent, tenure, phase, ticket } = report;
    let time = |at: Option<Timestamp>| at.map(Timestamp::rfc3339);
    let ends = tenure.expires_at().min(agent.spec.expires_at.unwrap_or(tenure.ends_at));
    without_nulls(json!({
        "agent_id": agent.id,
        "host_id": tenure.host_id,
        "name": agent.spec.name,
        "mode": tenure.mode,
        "status": phase,
        "agent_capability_grants": tenure.grants.0.iter().map(|it| grant(view, it, *phase)).collect::<Value>(),
        "user_id": tenure.user_id.or(agent.spec.owner_id.filter(|_| *phase == Phase::Claimed)),
        "created_at": agent.stamps.created_at.rfc3339(),
        "activated_at": time(tenure.activated_at),
        "last_used_at": time(tenure.last_used_at),
        "expires_at": time(tenure.activated_at.map(|_| ends)),
        "approval": ticket.as_ref().map(|ticket| approval(view, ticket)),
    }))
}

pub fn grant(view: &View<'_>, grant: &CapabilityGrant, phase: Phase) -> Value {
    let (wish, name) = (&grant.wish, &grant.wish.capability);
    let capability = view
        .tenant
        .capability(name)
        .map(|it| &it.capability)
        .filter(|it| it.id == wish.capability_id);
    // Clients know no word for an expired grant.
    let (status, reason) = match (grant.status(view.app.now()), capability) {
        (GrantStatus::Denied, _) => (GrantStatus::Denied, Some("it was not approved")),
        (_, None) => (GrantStatus::Revoked, Some("the capability was removed")),
        _ if phase.is_final() => (GrantStatus::Revoked, None),
        (GrantStatus::Expired, _) => (GrantStatus::Denied, Some("its time ran out")),
        (status, _) => (status, None),
    };
    let mut shown = json!({
        "capability": name, "status": status, "reason": reason,
        "constraints": Some(&wish.constraints).filter(|it| !it.is_empty()),
    });
    if let (GrantStatus::Active, Some(spec)) = (status, capability.map(|it| &it.spec)) {
        shown["description"] = spec.description.as_deref().unwrap_or_default().into();
        (shown["input"], shown["output"], shown["granted_by"]) =
            (json!(spec.input), json!(spec.output), json!(grant.granted_by));
        shown["expires_at"] = grant.expires_at.map(Timestamp::rfc3339).into();
    }
    without_nulls(shown)
}

/// The code comes with either method, so that the person always has a way in.
pub fn approval(view: &View<'_>, Ticket { approval, is_ciba }: &Ticket) -> Value {
    without_nulls(json!({
        "method": if *is_ciba { "ciba" } else { "device_authorization" },
        "verification_uri": format!("{}/device", view.tenant.url),
        "verification_uri_complete": format!("{}/device?user_code={}", view.tenant.url, approval.user_code),
        "user_code": approval.user_code,
        "binding_message": approval.question.binding_message(),
        "expires_in": approval.expires_at.seconds() - view.app.now().seconds(),
        "interval": POLL_INTERVAL.whole_seconds(),
    }))
}

pub fn without_nulls(mut object: Value) -> Value {
    if let Some(members) = object.as_object_mut() {
        members.retain(|_, value| !value.is_null());
    }
    object
}
