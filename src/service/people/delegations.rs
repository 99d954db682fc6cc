//! Creating, finding and revoking delegations.
//!
//! Every write to a user's delegations locks that user's row, so a concurrent token exchange cannot
//! create a new delegation that a revocation misses.

use time::Duration;

use crate::crypto::random;
use crate::domain::EventKind;
use crate::service::{App, AuditContext, AuditedTx, Edit, Error, Result};

use crate::domain::common::id::{AgentId, DelegationId, IssuerId, UserId};
use crate::domain::common::scope::Scopes;
use crate::domain::common::time::Timestamps;
use crate::domain::people::approval::Approval;
use crate::domain::people::delegation::{
    Basis, Delegation, DelegationStatus, DelegationTerms, RequiredDelegation,
};
use crate::domain::people::user::User;
use crate::store::{self};

const MAX_PER_USER: i64 = 1000;

/// What a user was asked to delegate, and what they approved.
pub struct Consent<'a> {
    pub basis: Basis,
    pub parent: Option<DelegationId>,
    pub requested: &'a Scopes,
    pub granted: &'a Scopes,
    pub term: Duration,
}

/// Records a user's consent as a delegation. Approving an agent again updates its delegation in
/// place, so its tokens stay valid. Scopes that this request did not ask about are kept.
pub(in crate::service) async fn record_consent(
    tx: &mut AuditedTx<'_>,
    user: &User,
    approval: &Approval,
    consent: Consent<'_>,
) -> Result<Delegation> {
    let (agent, now) = (approval.agent_id.ok_or(Error::NotFound("agent"))?, tx.now);
    let all = lock_user_and_load(tx, user, agent).await?;
    let own = || all.iter().filter(|_| consent.basis != Basis::Unproven);
    let current = own().find(|it| it.is_active_under(consent.parent, now));
    let kept = current
        .filter(|it| it.has_user_consent())
        .map(|it| it.scopes.filtered(|scope| !consent.requested.contains(scope)));
    let scopes: Scopes =
        kept.iter().flat_map(Scopes::iter).chain(consent.granted.iter()).cloned().collect();
    // The consent page did not show the kept scopes, so this consent must not extend their expiry.
    let previous_expiry =
        current.filter(|_| kept.is_some_and(|kept| !kept.is_empty())).map(|it| it.expires_at);
    let expires_at = previous_expiry.into_iter().fold(now + consent.term, Ord::min);
    let cover = DelegationTerms { basis: consent.basis, scopes, expires_at };

    for other in own().filter(|it| Some(it.id) != current.map(|it| it.id)) {
        let mut other = Edit::new(other.clone());
        if other.bars_agent {
            other.bars_agent = false;
        } else if other.basis == Basis::Derived && consent.parent.is_none() {
            (other.scopes, other.expires_at) = (cover.scopes.clone(), cover.expires_at);
        } else {
            continue;
        }
        tx.save(other).await?;
    }
    upsert(tx, user, (agent, consent.parent), current, cover).await
}

/// Returns the delegation for a token exchange, creating or updating it if that needs no consent.
/// `None` means that the user must be asked.
pub(in crate::service) async fn find_or_create_for_exchange(
    app: &App,
    audit_context: AuditContext,
    user: &User,
    required: &RequiredDelegation<'_>,
) -> Result<Option<Delegation>> {
    let pair = (user.id, required.agent);
    let own = app.shared.delegations_in_force.run(app, user.issuer_id, pair, list_in_force).await?;
    if let (current, None) = required.resolve(&own, app.now()) {
        return Ok(current.cloned());
    }
    let mut tx = AuditedTx::begin(app, audit_context).await?;
    let all = lock_user_and_load(&mut tx, user, required.agent).await?;
    let delegation = match required.resolve(&all, tx.now) {
        (current, Some(cover)) => {
            Some(upsert(&mut tx, user, (required.agent, required.parent), current, cover).await?)
        }
        (current, None) => current.cloned(),
    };
    tx.commit().await?;
    Ok(delegation)
}

async fn list_in_force(
    app: App,
    issuer: IssuerId,
    pairs: Vec<(UserId, AgentId)>,
) -> Result<Vec<Vec<Delegation>>> {
    let db = &mut *app.db().await?;
    Ok(store::people::delegations::list_in_force_for_each(db, issuer, &pairs, app.now()).await?)
}

async fn upsert(
    tx: &mut AuditedTx<'_>,
    user: &User,
    (agent_id, parent_id): (AgentId, Option<DelegationId>),
    current: Option<&Delegation>,
    DelegationTerms { basis, scopes, expires_at }: DelegationTerms,
) -> Result<Delegation> {
    if let Some(mut delegation) = current.cloned().map(Edit::new) {
        (delegation.basis, delegation.scopes, delegation.expires_at) = (basis, scopes, expires_at);
        return tx.save(delegation).await;
    }
    let now = tx.now;
    if store::people::delegations::count_in_force(tx.db(), user, now).await? >= MAX_PER_USER {
        return Err(Error::limit_reached("a user", MAX_PER_USER, "delegations"));
    }
    let delegation = Delegation {
        id: random::id(),
        issuer_id: user.issuer_id,
        user_id: user.id,
        agent_id,
        parent_id,
        basis,
        scopes,
        status: DelegationStatus::Active,
        bars_agent: false,
        expires_at,
        timestamps: Timestamps::new(tx.now),
    };
    tx.create(&delegation).await?;
    Ok(delegation)
}

/// Revokes all the user's delegations to the target's agent and their descendants, and blocks the
/// agent until the user approves it again. If the target was given to a device that never
/// authenticated as the agent, the agent's other delegations stay and it is not blocked.
pub(in crate::service) async fn revoke_with_descendants(
    tx: &mut AuditedTx<'_>,
    target: &Delegation,
) -> Result<()> {
    tx.lock::<User>(target.issuer_id, target.user_id).await?;
    let now = tx.now;
    let barred = Some(target.agent_id).filter(|_| target.basis != Basis::Unproven);
    for delegation in
        store::people::delegations::list_to_revoke(tx.db(), target, barred, now).await?
    {
        let bars = barred == Some(delegation.agent_id);
        let mut delegation = Edit::new(delegation);
        (delegation.status, delegation.bars_agent) = (DelegationStatus::Revoked, bars);
        tx.save_as(EventKind::DelegationRevoked, delegation).await?;
    }
    Ok(())
}

/// Locks the user's row, and returns the user's delegations to the agent that are in force.
async fn lock_user_and_load(
    tx: &mut AuditedTx<'_>,
    user: &User,
    agent: AgentId,
) -> Result<Vec<Delegation>> {
    let now = tx.now;
    tx.lock::<User>(user.issuer_id, user.id).await?;
    Ok(store::people::delegations::list_in_force(tx.db(), user, Some(agent), now).await?)
}
