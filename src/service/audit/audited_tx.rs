//! A database transaction that commits together with the audit events that describe it.

use std::collections::BTreeSet;
use std::net::IpAddr;

use serde::Serialize;
use serde_json::{Value, json};

use super::audited::{Audited, Deletable};
use super::chain;
use crate::crypto::random;
use crate::domain::audit::changes::stop_events;
use crate::domain::audit::event::{Actor, Event, EventSubject};
use crate::domain::common::id::{AccountId, IssuerId, UserId};
use crate::domain::tenancy::permission::Area;
use crate::domain::{EventKind, Timestamp};
use crate::service::people::groups;
use crate::service::{App, Error, OrNotFound, Result};
use crate::store::runtime::idempotency::{self, Attempt};
use crate::store::runtime::record;
use crate::store::{self, Db, Transaction};

/// Limited because every node caches an issuer's roles, resources, capabilities and trusted issuers
/// in memory.
const MAX_CACHED_MIB: i64 = 16;
const MAX_BUFFERED_BYTES: usize = 2 << 20;

/// Who is making a write, and the request's preconditions for it.
#[derive(Debug, Clone)]
pub struct AuditContext {
    pub actor: Actor,
    pub account: AccountId,
    /// If set, the caller can access only this issuer's records.
    pub confined_to: Option<IssuerId>,
    pub request_id: Option<String>,
    /// The caller's IP address, where a limit depends on it.
    pub client_ip: Option<IpAddr>,
    pub if_match: Option<String>,
    pub idempotency_attempt: Option<Attempt>,
}

impl AuditContext {
    pub fn new(actor: Actor, account: AccountId) -> Self {
        Self {
            actor,
            account,
            confined_to: None,
            request_id: None,
            client_ip: None,
            if_match: None,
            idempotency_attempt: None,
        }
    }

    pub fn for_request(actor: Actor, account: AccountId, request_id: &str) -> Self {
        Self { request_id: Some(request_id.to_owned()), ..Self::new(actor, account) }
    }

    pub fn system(account: AccountId) -> Self {
        Self::new(Actor::system(), account)
    }

    /// The actor's user id, if the actor is a user.
    pub fn user(&self) -> Option<UserId> {
        UserId::parse(&self.actor.id)
    }

    fn event(
        &self,
        kind: EventKind,
        subject: EventSubject,
        data: impl Serialize,
        at: Timestamp,
    ) -> Event {
        Event {
            id: random::id(),
            account_id: self.account,
            issuer_id: subject.issuer_id,
            kind: kind.to_string(),
            at,
            request_id: self.request_id.clone(),
            agent_id: subject.agent_id,
            user_id: subject.user_id,
            actor: json!(self.actor).to_string(),
            subject: subject.to_json(self.account).to_string(),
            data: serde_json::to_string(&data).expect("an event's data is JSON"),
            // Both are set once the chain is locked.
            seq: 0,
            mac: Vec::new(),
        }
    }

    /// Writes an event that describes no change of a record, and returns once it is durable. An
    /// issuer's waiting events share one transaction, since its chain takes only one at a time.
    pub async fn commit_event(
        &self,
        app: &App,
        issuer: IssuerId,
        (kind, subject): (EventKind, EventSubject),
        data: impl Serialize,
    ) -> Result<()> {
        app.shared
            .events
            .run(app, issuer, self.event(kind, subject, data, app.now()), commit_events)
            .await
    }

    pub fn can_access(&self, issuer: Option<IssuerId>) -> bool {
        self.confined_to.is_none() || self.confined_to == issuer
    }
}

/// A transaction that collects audit events and writes them on commit. Dropping it rolls back.
pub struct AuditedTx<'a> {
    pub app: &'a App,
    pub now: Timestamp,
    pub audit_context: AuditContext,
    tx: Transaction,
    events: Vec<Event>,
    has_queued_deliveries: bool,
    /// Issuers whose cached records have grown.
    grown_issuers: BTreeSet<IssuerId>,
}

impl<'a> AuditedTx<'a> {
    pub async fn begin(app: &'a App, audit_context: AuditContext) -> Result<Self> {
        let tx = app.pool.begin().await?;
        Ok(Self {
            app,
            tx,
            now: app.now(),
            audit_context,
            events: Vec::new(),
            has_queued_deliveries: false,
            grown_issuers: BTreeSet::new(),
        })
    }

    pub fn db(&mut self) -> &mut Db {
        &mut self.tx
    }

    /// Buffers an audit event, to be written by [`commit`](Self::commit).
    pub fn record_event(&mut self, kind: EventKind, subject: EventSubject, data: impl Serialize) {
        self.events.push(self.audit_context.event(kind, subject, data, self.now));
    }

    pub async fn create<T: Audited>(&mut self, new: &T) -> Result<()> {
        record::insert(self.db(), new).await?;
        self.mark_issuer_grown(new);
        self.record_event(T::CREATED, new.subject(), new);
        Ok(())
    }

    /// Locks and returns a record. One that the caller may not access is reported as not found.
    pub async fn lock<T: Audited>(&mut self, tenant: T::Tenant, id: T::Id) -> Result<T> {
        let found = record::lock::<T>(self.db(), tenant, id).await?;
        found
            .filter(|found| self.audit_context.can_access(found.subject().issuer_id))
            .or_not_found()
    }

    /// Locks the request's target record for editing, and checks its ETag against `If-Match`.
    pub async fn edit<T: Audited>(&mut self, tenant: T::Tenant, id: T::Id) -> Result<Edit<T>> {
        let mut current = self.lock::<T>(tenant, id).await?;
        let etag = current.stamps_mut().etag();
        // Accept weak ETags too, because a proxy that compresses responses adds `W/`.
        let matches_etag =
            |tag: &str| tag == "*" || tag.trim_matches(['W', '/', '"']) == etag.trim_matches('"');
        match &self.audit_context.if_match {
            Some(tags) if !tags.split(',').map(str::trim).any(matches_etag) => {
                Err(Error::PreconditionFailed { etag })
            }
            _ => Ok(Edit::new(current)),
        }
    }

    pub async fn save<T: Audited>(&mut self, edit: Edit<T>) -> Result<T> {
        self.save_as(T::UPDATED, edit).await
    }

    /// Saves the edit and records a `kind` event. The event contains the new record and, under
    /// `previous`, the old values of the changed fields. An edit that changes nothing does neither.
    pub async fn save_as<T: Audited>(&mut self, kind: EventKind, edit: Edit<T>) -> Result<T> {
        let Edit { before, mut after } = edit;
        // A secret is stored but not serialized, so equal JSON is not enough.
        if json!(before) == json!(after) && record::are_equal(self.db(), &before, &after).await? {
            return Ok(before);
        }
        after.stamps_mut().touch(self.now);
        record::update(self.db(), &after).await?;

        let data = update_data(&before, &after);
        // Only longer values trigger the size check, so that an issuer that is over its limit can
        // still shrink or disable records.
        let is_longer = |(name, old): (&String, &Value)| {
            !matches!(name.as_str(), "status" | "public")
                && (name == "group_roles" || data[name].to_string().len() > old.to_string().len())
        };
        if data["previous"].as_object().into_iter().flatten().any(is_longer) {
            self.mark_issuer_grown(&after);
        }
        self.record_update(kind, after.subject(), data);
        Ok(after)
    }

    /// Records an update whose `data` is from [`update_data`], and any stop that it makes or lifts.
    pub fn record_update(&mut self, kind: EventKind, subject: EventSubject, data: Value) {
        for (kind, data) in stop_events(kind, &data) {
            self.record_event(kind, subject.clone(), data);
        }
        self.record_event(kind, subject, data);
    }

    /// Writes the buffered events now if they have grown large. That locks their audit chain, so
    /// the transaction must already hold every other lock that it needs.
    pub async fn write_events_if_large(&mut self) -> Result<()> {
        if self.events.iter().map(|event| event.data.len()).sum::<usize>() > MAX_BUFFERED_BYTES {
            let events = std::mem::take(&mut self.events);
            self.has_queued_deliveries |= chain::append(self.app, &mut self.tx, events).await?;
        }
        Ok(())
    }

    pub async fn delete<T: Deletable>(&mut self, old: &T) -> Result<()> {
        record::delete(self.db(), old).await?;
        self.record_event(T::DELETED, old.subject(), old);
        Ok(())
    }

    fn mark_issuer_grown<T: Audited>(&mut self, record: &T) {
        if matches!(
            T::AREA,
            Area::Roles | Area::Resources | Area::Capabilities | Area::TrustedIssuers
        ) {
            self.grown_issuers.extend(record.subject().issuer_id);
        }
    }

    /// Fails if an issuer's cached records have grown past the size limit. Writing such a record
    /// locks its issuer, so concurrent writes cannot make the total inaccurate.
    pub async fn check_cache_size_limit(&mut self) -> Result<()> {
        while let Some(issuer) = self.grown_issuers.pop_first() {
            if store::tenancy::issuers::cached_bytes(self.db(), issuer).await?
                > MAX_CACHED_MIB << 20
            {
                let things = "MiB of roles, resources, capabilities and trusted issuers in all";
                return Err(Error::limit_reached("an issuer", MAX_CACHED_MIB, things));
            }
            groups::check_scope_limit(self.db(), issuer).await?;
        }
        Ok(())
    }

    /// Writes the buffered events and commits. Audit chains are locked here, after every other row,
    /// so that their locks cannot cause a deadlock.
    pub async fn commit(mut self) -> Result<()> {
        self.check_cache_size_limit().await?;
        if let Some(attempt) = &self.audit_context.idempotency_attempt {
            mark_applied(&mut self.tx, attempt, self.now).await?;
        }
        let queued = chain::append(self.app, &mut self.tx, self.events).await?;
        self.tx.commit().await?;
        if queued || self.has_queued_deliveries {
            self.app.deliveries_due.notify_one();
        }
        Ok(())
    }

    /// Saves a final edit and commits.
    pub async fn save_and_commit<T: Audited>(self, edit: Edit<T>) -> Result<T> {
        self.save_as_and_commit(T::UPDATED, edit).await
    }

    pub async fn save_as_and_commit<T: Audited>(
        mut self,
        kind: EventKind,
        edit: Edit<T>,
    ) -> Result<T> {
        let saved = self.save_as(kind, edit).await?;
        self.commit().await?;
        Ok(saved)
    }
}

async fn commit_events(app: App, _: IssuerId, events: Vec<Event>) -> Result<Vec<()>> {
    let count = events.len();
    chain::commit(&app, events).await?;
    Ok(vec![(); count])
}

/// The new record and, under `previous`, the old values of the fields that changed.
pub fn update_data<T: Serialize>(before: &T, after: &T) -> Value {
    let mut data = json!(after);
    let Value::Object(mut previous) = json!(before) else { unreachable!("records are structs") };
    previous.retain(|name, old| name != "updated_at" && data[name] != *old);
    data["previous"] = previous.into();
    data
}

/// A locked record being changed. It dereferences to the new value.
pub struct Edit<T> {
    pub before: T,
    after: T,
}

impl<T: Clone> Edit<T> {
    pub fn new(locked: T) -> Self {
        Self { before: locked.clone(), after: locked }
    }
}

impl<T> std::ops::Deref for Edit<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.after
    }
}

impl<T> std::ops::DerefMut for Edit<T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.after
    }
}

/// Must run in the same transaction as the write, so that even a crash cannot let the write be
/// applied twice.
async fn mark_applied(db: &mut Db, attempt: &Attempt, now: Timestamp) -> Result<()> {
    if idempotency::mark_applied(db, attempt, None, now + idempotency::RETENTION).await? {
        return Ok(());
    }
    Err(Error::Conflict("another request has taken over this Idempotency-Key".into()))
}
