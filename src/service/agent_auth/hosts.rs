//! Registering, linking and revoking Agent Auth's hosts.
//!
//! Every transaction that modifies a host or one of its agents locks the host first.

use serde::Deserialize;
use serde_json::{Value, json};
use time::Duration;
use utoipa::ToSchema;

use crate::crypto::random;
use crate::domain::agent_auth::host::{AdministratorDefaults, Host, HostKey, HostSpec, HostStatus};
use crate::domain::agent_auth::session::Mode;
use crate::domain::audit::event::EventSubject;
use crate::domain::common::id::{HostId, IssuerId, UserId};
use crate::domain::common::jose::pasted_key;
use crate::domain::common::state::{State, StateChange};
use crate::domain::common::text::{HttpUrl, Label};
use crate::domain::common::time::Timestamps;
use crate::domain::fleet::agent::AgentStatus;
use crate::domain::people::user::User;
use crate::domain::tenancy::permission::{Access, Area};
use crate::domain::{EventKind, Fields, Timestamp};
use crate::service::people::approvals;
use crate::service::people::sign_in::SignedInUser;
use crate::service::{App, AuditedTx, Edit, Error, IssuerAdmin, OrNotFound, Result};
use crate::store::PageRequest;
use crate::store::agent_auth::hosts::{self, AgentTermination};
use crate::store::runtime::listing::BATCH_SIZE;
use crate::store::runtime::record;

const ENROLLMENT_TOKEN_PURPOSE: &str = "host enrollment";
const ENROLLMENT_LIFETIME: Duration = Duration::HOUR;

/// The host's key. If neither field is given, the response includes an `enrollment_token`.
#[derive(Deserialize, ToSchema)]
pub struct HostKeyFields {
    /// An Ed25519 JWK.
    #[schema(value_type = Option<Object>)]
    public_key: Option<Value>,
    #[serde(alias = "jwks_uri")]
    jwks_url: Option<HttpUrl>,
}

/// Returns the host and, if it has no key yet, its enrollment token.
pub async fn create(admin: &IssuerAdmin, fields: &Fields) -> Result<(Host, Option<String>)> {
    let (mut tx, issuer) = (admin.begin_write(Area::Hosts).await?, admin.issuer());
    admin.lock_own_record(&mut tx).await?;
    let spec: HostSpec = fields.parse()?;
    validate(&mut tx, admin, None, &spec).await?;
    let key = match fields.parse()? {
        HostKeyFields { public_key: Some(_), jwks_url: Some(_) } => {
            return Err(Error::invalid("jwks_url", "cannot be given together with public_key"));
        }
        HostKeyFields { public_key: Some(key), .. } => match pasted_key::parse_public_key(&key) {
            Ok(key) if key.is_ed25519() => HostKey::inline(key),
            Ok(_) => return Err(Error::invalid("public_key", "must be an Ed25519 key")),
            Err(why) => return Err(Error::invalid("public_key", why)),
        },
        HostKeyFields { jwks_url, .. } => HostKey { jwks_url, ..HostKey::default() },
    };
    admin.validate_outbound_url("jwks_url", key.jwks_url.as_ref())?;

    let is_keyless = key.public_key.is_none() && key.jwks_url.is_none();
    let host = match hosts::find_by_key(
        tx.db(),
        issuer,
        key.thumbprint.as_deref(),
        key.jwks_url.as_deref(),
    )
    .await?
    {
        Some(existing) if existing.state.status == HostStatus::Pending => {
            activate_with_spec(&mut tx, &existing, spec).await?
        }
        _ => {
            insert(
                &mut tx,
                issuer,
                spec,
                key,
                if is_keyless { HostStatus::PendingEnrollment } else { HostStatus::Active },
            )
            .await?
        }
    };
    let expiry = admin.limits().cap_expiry(tx.now + ENROLLMENT_LIFETIME);
    tx.commit().await?;
    // The token is not stored. It is single-use because it only works while the host is pending
    // enrollment.
    let token = is_keyless.then(|| {
        admin.app.keyring.sign_token(ENROLLMENT_TOKEN_PURPOSE, host.id.0, expiry.millis())
    });
    Ok((host, token))
}

pub(in crate::service) fn read_enrollment_token(
    app: &App,
    token: &str,
) -> Option<(HostId, Timestamp)> {
    app.keyring
        .verify_token(ENROLLMENT_TOKEN_PURPOSE, token)
        .map(|(id, expiry)| (id.into(), Timestamp::from_millis(expiry)))
}

pub(in crate::service) async fn insert(
    tx: &mut AuditedTx<'_>,
    issuer_id: IssuerId,
    spec: HostSpec,
    key: HostKey,
    status: HostStatus,
) -> Result<Host> {
    let creator = (status == HostStatus::PendingEnrollment).then_some(&tx.audit_context.actor.id);
    let host = Host {
        id: random::id(),
        issuer_id,
        unlinked: AdministratorDefaults::from_spec(&spec, status),
        spec,
        key,
        state: State { status_by: creator.map(Label::trusted), ..State::new(status, tx.now) },
        timestamps: Timestamps::new(tx.now),
    };
    tx.create(&host).await?;
    Ok(host)
}

/// Activates a self-registered host with the spec that an administrator chose.
pub(in crate::service) async fn activate_with_spec(
    tx: &mut AuditedTx<'_>,
    existing: &Host,
    spec: HostSpec,
) -> Result<Host> {
    let mut host = Edit::new(tx.lock::<Host>(existing.issuer_id, existing.id).await?);
    host.unlinked = AdministratorDefaults::from_spec(&spec, HostStatus::Active);
    host.spec = spec;
    activate(tx, host).await
}

pub async fn update(admin: &IssuerAdmin, id: HostId, fields: &Fields) -> Result<Host> {
    let mut tx = admin.begin_write(Area::Hosts).await?;
    let host = tx.edit::<Host>(admin.issuer(), id).await?;
    let spec = fields.merge_patch(&host.spec)?;
    validate(&mut tx, admin, Some(&host.spec), &spec).await?;
    let host = apply_spec(&mut tx, host, spec).await?;
    tx.commit().await?;
    Ok(host)
}

/// Unlinks the user's hosts, which revokes the agents that act for the user.
pub(in crate::service) async fn unlink_all_from(
    tx: &mut AuditedTx<'_>,
    issuer: IssuerId,
    user: UserId,
) -> Result<()> {
    for host in hosts::lock_linked_to(tx.db(), issuer, user).await? {
        if host.state.status != HostStatus::Revoked {
            let spec = HostSpec { user_id: None, ..host.spec.clone() };
            apply_spec(tx, Edit::new(host), spec).await?;
        }
    }
    Ok(())
}

async fn apply_spec(tx: &mut AuditedTx<'_>, mut host: Edit<Host>, spec: HostSpec) -> Result<Host> {
    host.apply_admin_update(spec);
    let has_lost_its_user = host.before.spec.user_id.is_some() && host.spec.user_id.is_none();
    if has_lost_its_user
        && host.state.status == HostStatus::Active
        && !host.unlinked.administrator_approved
    {
        host.state.apply(
            StateChange::to(HostStatus::Pending, None),
            &tx.audit_context.actor.id,
            tx.now,
        );
    }
    save(tx, host).await
}

async fn validate(
    tx: &mut AuditedTx<'_>,
    admin: &IssuerAdmin,
    old: Option<&HostSpec>,
    spec: &HostSpec,
) -> Result<()> {
    let was_default = |name: &str| old.is_some_and(|old| old.default_capabilities.contains(name));
    let unknown = spec
        .default_capabilities
        .filtered(|name| !was_default(name) && admin.tenant.capability(name).is_none());
    if !unknown.is_empty() {
        return Err(Error::invalid(
            "default_capabilities",
            format!("has names that are not capabilities: {unknown}"),
        ));
    }
    let Some(user) = spec.user_id else { return Ok(()) };
    // A linked host's agents act for the user without the user's consent, so changing the link or
    // the defaults needs permission to manage users.
    if old.is_none_or(|old| {
        (old.user_id, &old.default_capabilities) != (spec.user_id, &spec.default_capabilities)
    }) {
        admin.require(Area::Users, Access::Write)?;
    }
    let exists = record::find::<User>(tx.db(), admin.issuer(), user).await?.is_some();
    if exists { Ok(()) } else { Err(Error::invalid("user_id", "is not a user of this issuer")) }
}

/// Saves a host as active.
pub(in crate::service) async fn activate(
    tx: &mut AuditedTx<'_>,
    mut host: Edit<Host>,
) -> Result<Host> {
    host.state.apply(StateChange::to(HostStatus::Active, None), &tx.audit_context.actor.id, tx.now);
    save(tx, host).await
}

/// Saves the host and updates its agents. Linking a user claims the host's autonomous agents, and
/// unlinking one revokes its delegated agents. Removing a default capability revokes the grants
/// that came only from that default.
async fn save(tx: &mut AuditedTx<'_>, host: Edit<Host>) -> Result<Host> {
    let (before, after) = (host.before.spec.user_id, host.spec.user_id);
    if host.before.state.status == HostStatus::Revoked {
        return Err(Error::Conflict("the host is revoked, which is final".into()));
    }
    if json!(*host) == json!(host.before) {
        return Ok(host.before);
    }
    if before.is_some() && before != after {
        // A pending agent does not act for the former user, so its request stays open.
        let mut revocation = AgentTermination::to(AgentStatus::Revoked, Some(Mode::Delegated));
        revocation.from.retain(|&status| status != AgentStatus::Pending);
        terminate_agents(tx, &host, revocation).await?;
    }
    if after.is_some() && before != after {
        let autonomous = |to| AgentTermination::to(to, Some(Mode::Autonomous));
        let claim = AgentTermination { new_owner: after, ..autonomous(AgentStatus::Claimed) };
        terminate_agents(tx, &host, claim).await?;
        terminate_agents(tx, &host, autonomous(AgentStatus::Revoked)).await?;
    }
    let kept = &host.spec.default_capabilities;
    let withdrawn = host.before.spec.default_capabilities.filtered(|name| !kept.contains(name));
    if !withdrawn.is_empty() {
        let now = tx.now;
        for id in hosts::drop_default_grants(tx.db(), &host, &withdrawn, now).await? {
            let subject =
                EventSubject::in_issuer(host.issuer_id).agent(id).with_id("host_id", host.id);
            tx.record_event(
                EventKind::AgentGrantsRevoked,
                subject,
                json!({"id": id, "status_reason": "The host's defaults were narrowed."}),
            );
        }
    }
    tx.save(host).await
}

/// Removes a capability from hosts' defaults, so that a later capability with the same name does
/// not become a default. Handles one page of hosts to bound the transaction, and returns true if
/// more remain.
pub(in crate::service) async fn remove_default_capability(
    tx: &mut AuditedTx<'_>,
    issuer: IssuerId,
    capability: &str,
) -> Result<bool> {
    let page = hosts::list_with_default_capability(issuer, capability)
        .page(tx.db(), PageRequest::first(BATCH_SIZE))
        .await?;
    for found in page.items.iter().rev() {
        let mut host = Edit::new(tx.lock::<Host>(issuer, found.id).await?);
        host.spec.default_capabilities =
            host.spec.default_capabilities.filtered(|name| name != capability);
        tx.save(host).await?;
    }
    Ok(page.next_cursor.is_some())
}

/// Returns the revoked host and the number of agents that were revoked with it.
pub async fn revoke(admin: &IssuerAdmin, id: HostId) -> Result<(Host, usize)> {
    let mut tx = admin.begin_write_without_reauth(Area::Hosts).await?;
    let host = tx.edit::<Host>(admin.issuer(), id).await?;
    let revoked = revoke_with_agents(&mut tx, host).await?;
    tx.commit().await?;
    Ok(revoked)
}

pub async fn revoke_as_owner(person: &SignedInUser, id: HostId) -> Result<()> {
    let mut tx = person.begin_tx().await?;
    let host = tx.lock::<Host>(person.tenant.id(), id).await?;
    revoke_with_agents(
        &mut tx,
        Edit::new(Some(host).filter(|it| it.spec.user_id == Some(person.user.id)).or_not_found()?),
    )
    .await?;
    tx.commit().await
}

/// Revokes the hosts that a user or API key created and whose enrollment tokens are still valid.
pub(in crate::service) async fn revoke_unenrolled(
    tx: &mut AuditedTx<'_>,
    creator: &str,
) -> Result<()> {
    let (account, since) = (tx.audit_context.account, tx.now - ENROLLMENT_LIFETIME);
    for host in hosts::lock_unenrolled(tx.db(), account, creator, since).await? {
        revoke_with_agents(tx, Edit::new(host)).await?;
    }
    Ok(())
}

/// Unlinks and revokes the hosts of a user who is being deleted.
pub(in crate::service) async fn revoke_linked_to(
    tx: &mut AuditedTx<'_>,
    issuer: IssuerId,
    user: UserId,
) -> Result<()> {
    for mut host in hosts::lock_linked_to(tx.db(), issuer, user).await?.into_iter().map(Edit::new) {
        host.spec.user_id = None;
        revoke_with_agents(tx, host).await?;
    }
    Ok(())
}

pub(in crate::service) async fn revoke_with_agents(
    tx: &mut AuditedTx<'_>,
    mut host: Edit<Host>,
) -> Result<(Host, usize)> {
    let revocation = AgentTermination::to(AgentStatus::Revoked, None);
    let count = terminate_agents(tx, &host, revocation).await?;
    host.state.apply(
        StateChange::to(HostStatus::Revoked, None),
        &tx.audit_context.actor.id,
        tx.now,
    );
    Ok((tx.save_as(EventKind::HostRevoked, host).await?, count))
}

async fn terminate_agents(
    tx: &mut AuditedTx<'_>,
    host: &Host,
    termination: AgentTermination,
) -> Result<usize> {
    let (by, now) = (tx.audit_context.actor.id.clone(), tx.now);
    let ended = hosts::terminate_agents(tx.db(), host, &termination, &by, now).await?;
    let kind = match termination.to {
        AgentStatus::Claimed => EventKind::AgentClaimed,
        _ => EventKind::AgentRevoked,
    };
    for &(id, previous) in &ended {
        let subject = EventSubject::in_issuer(host.issuer_id).agent(id).user(termination.new_owner);
        let data = json!({"id": id, "status": termination.to, "previous": {"status": previous}});
        tx.record_event(kind, subject.with_id("host_id", host.id), data);
    }
    let ids: Vec<_> = ended.iter().map(|&(id, _)| id).collect();
    approvals::withdraw(tx, host.issuer_id, &ids).await?;
    Ok(ids.len())
}
