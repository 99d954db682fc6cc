//! A request's view of an issuer and its agents, checked against their current revisions.

use std::sync::Arc;

use uuid::Uuid;

use super::cached_agent::CachedAgent;
use super::cached_issuer::CachedIssuer;
use super::revision_reader::Revisions;
use crate::domain::common::id::{AgentId, IssuerId};
use crate::domain::fleet::activity::Outcome;
use crate::domain::oauth::grant_type::Grant;
use crate::scheduling::offload;
use crate::service::fleet::meter::UsageRecord;
use crate::service::{App, Error, Result};
use crate::store;
use crate::store::runtime::revisions::RevisionKey;

const NO_ISSUER: Error = Error::NotFound("issuer");

/// Resolves an issuer's slug, or an id given in place of the slug, to the issuer's id.
pub async fn resolve_issuer_id(app: &App, name: &str) -> Result<IssuerId> {
    if let Some(id) = IssuerId::parse(name).or_else(|| app.directory.slugs.get(name)) {
        return Ok(id);
    }
    let id = store::tenancy::issuers::find_id_by_slug(&mut *app.db().await?, name)
        .await?
        .ok_or(NO_ISSUER)?;
    app.directory.slugs.insert(name.to_owned(), id);
    Ok(id)
}

pub async fn current_issuer(app: &App, name: &str) -> Result<Arc<CachedIssuer>> {
    Ok(snapshot(app, resolve_issuer_id(app, name).await?, []).await?.tenant)
}

/// The cached issuer, without a revision check. Used to serve public documents while Postgres is
/// unavailable.
pub fn last_cached_issuer(app: &App, name: &str) -> Option<Arc<CachedIssuer>> {
    let id = IssuerId::parse(name).or_else(|| app.directory.slugs.get(name))?;
    app.directory.tenants.get(&id)
}

/// The issuer as a request that has just run saw it. Asks Postgres only if it is not cached.
pub async fn recent_issuer(app: &App, id: IssuerId) -> Result<Arc<CachedIssuer>> {
    match app.directory.tenants.get(&id) {
        Some(tenant) => Ok(tenant),
        None => Ok(Box::pin(snapshot(app, id, [])).await?.tenant),
    }
}

/// Takes a snapshot of an issuer, including the agents and token revocations listed in `also`.
pub async fn snapshot<'a>(
    app: &'a App,
    issuer: IssuerId,
    also: impl IntoIterator<Item = RevisionKey>,
) -> Result<Snapshot<'a>> {
    let directory = &app.directory;
    let keys = also.into_iter().chain([RevisionKey::Issuer(issuer)]).collect();
    let revisions = directory.revision_reader.current(keys).await?;
    let revision =
        revisions.get(&RevisionKey::Issuer(issuer)).copied().flatten().ok_or(NO_ISSUER)?;

    let cached = || directory.tenants.get(&issuer).filter(|tenant| tenant.revision == revision);
    let load = || async {
        let db = &mut *app.db().await?;
        let loaded = CachedIssuer::load(db, &app.public_url, issuer).await?.map(Arc::new);
        match &loaded {
            Some(tenant) => directory.tenants.insert(issuer, tenant, tenant.approximate_bytes()),
            None => directory.tenants.remove(&issuer),
        }
        Ok(loaded)
    };
    let tenant = directory
        .loading
        .get_or_load(issuer.0, cached, || offload(load()))
        .await?
        .ok_or(NO_ISSUER)?;
    Ok(Snapshot { app, tenant, revisions })
}

/// Takes a snapshot that includes the agent to which a public key is registered, if there is one.
pub async fn snapshot_for_key<'a>(
    app: &'a App,
    issuer: IssuerId,
    lookup: String,
) -> Result<(Snapshot<'a>, Option<Arc<CachedAgent>>)> {
    let key = (issuer, lookup);
    let with_holder = async |holder: Option<AgentId>| {
        let snapshot =
            snapshot(app, issuer, holder.map(|id| RevisionKey::Agent(issuer, id))).await?;
        let agent = match holder {
            Some(id) => snapshot.agent(id).await?,
            None => None,
        };
        let has_key = |cached_agent: &Arc<CachedAgent>| {
            cached_agent
                .verifiers
                .iter()
                .any(|each| each.credential.lookup_key().as_ref() == Some(&key.1))
        };
        Ok((snapshot, agent.filter(has_key)))
    };
    if let Some(hint) = app.directory.agents_by_key.get(&key)
        && let found @ (_, Some(_)) = with_holder(Some(hint)).await?
    {
        return Ok(found);
    }
    let holder =
        store::fleet::verifiers::find_agent_id(&mut *app.db().await?, issuer, &key.1).await?;
    if let Some(id) = holder {
        app.directory.agents_by_key.insert(key.clone(), id);
    }
    with_holder(holder).await
}

/// An issuer and selected records of it, as of some moment after the request arrived.
pub struct Snapshot<'a> {
    pub app: &'a App,
    pub tenant: Arc<CachedIssuer>,
    revisions: Revisions,
}

impl Snapshot<'_> {
    /// The agent must have been listed in the call to [`snapshot`]; otherwise this returns `None`.
    pub async fn agent(&self, id: AgentId) -> Result<Option<Arc<CachedAgent>>> {
        let (directory, issuer) = (&self.app.directory, self.tenant.id());
        let Some(&Some(revision)) = self.revisions.get(&RevisionKey::Agent(issuer, id)) else {
            return Ok(None);
        };
        let cached = directory.agents.get(&(issuer, id));
        let cached_agent = match cached.filter(|it| it.is_current(revision, self.app.now())) {
            // Boxed, so that a miss does not enlarge every request's future.
            None => {
                Box::pin(directory.agent_loader.run(self.app, issuer, id, CachedAgent::load_all))
                    .await?
            }
            hit => hit,
        };
        if let Some(hosted_session) =
            cached_agent.as_ref().and_then(|cached_agent| cached_agent.hosted_session.as_ref())
        {
            Box::pin(hosted_session.refresh_idle_deadline(&self.app.pool, self.app.now())).await?;
        }
        Ok(cached_agent)
    }

    /// Starts the usage record of a request that was made in this agent's name.
    pub fn usage_record(
        &self,
        agent: Arc<CachedAgent>,
        grant: Grant,
        outcome: Outcome,
    ) -> UsageRecord {
        UsageRecord {
            tenant: self.tenant.clone(),
            agent,
            at: self.app.now(),
            grant,
            outcome,
            audience: None,
            verifier: None,
            delegation: None,
            anomaly: None,
            event: None,
        }
    }

    /// A token that was not listed in the call to [`snapshot`] counts as revoked.
    pub fn is_revoked(&self, jti: Uuid) -> bool {
        self.revisions.get(&RevisionKey::Revocation(self.tenant.id(), jti)) != Some(&None)
    }
}
