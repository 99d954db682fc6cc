//! Collects access log entries in memory, and saves them in batches.

use parking_lot::Mutex;

use crate::domain::audit::access::{
    AccessAction, AccessEntry, AccessOutcome, AccessRequest, Caller,
};
use crate::domain::audit::access_tally::{AccessTally, Attribution};
use crate::domain::oauth::grant_type::Grant;
use crate::scheduling::offload_if;
use crate::service::oauth::tokens::OAuthContext;
use crate::service::runtime::directory::CachedIssuer;
use crate::service::{App, Error, Result};
use crate::store;

/// Reached only if Postgres serves reads but rejects writes for a long time.
const MAX_UNSAVED: usize = 100_000;
const BATCH_SIZE: usize = 2000;

/// This node's entries that may still change or are not saved yet.
pub struct AccessLogBuffer {
    tally: Mutex<AccessTally>,
    flush_lock: tokio::sync::Mutex<()>,
}

impl Default for AccessLogBuffer {
    fn default() -> Self {
        let first_id = rand::random_range(0..i64::MAX / 2);
        Self { tally: Mutex::new(AccessTally::new(first_id)), flush_lock: Default::default() }
    }
}

/// What a request was for. The caller comes from the request's log.
pub struct Attempt<'a> {
    pub action: AccessAction,
    pub grant_type: Option<Grant>,
    pub resource: Option<&'a str>,
    pub scope: Option<String>,
}

/// `cause` must hold no credential, and none of an execution's arguments.
pub fn record(
    context: &OAuthContext<'_>,
    tenant: &CachedIssuer,
    Attempt { action, grant_type, resource, scope }: Attempt<'_>,
    (outcome, cause): (AccessOutcome, Option<String>),
) {
    if tenant.settings().access_log_days.0 == 0 {
        return;
    }
    let Caller { agent, user, actors, is_authenticated } = context.log.caller();
    let registered = resource.and_then(|identifier| tenant.resources.find(identifier));
    let mut request = AccessRequest {
        agent_id: agent,
        user_id: user,
        actors,
        action,
        grant_type,
        // A stranger's own text is not kept.
        resource: match registered {
            Some(resource) => Some(resource.spec.identifier.to_string()),
            None => resource.filter(|_| is_authenticated).map(String::from),
        },
        scope: scope.filter(|_| is_authenticated),
        outcome,
        cause,
        address: Some(context.client_ip),
    };
    request.truncate();
    let attribution =
        Attribution { is_authenticated, has_registered_resource: registered.is_some() };

    let mut tally = context.app.access_log.tally.lock();
    if tally.unsaved_count() < MAX_UNSAVED {
        tally.count(tenant.id(), request, attribution, context.app.now());
    } else {
        context.app.metrics.record_unlogged_request();
    }
}

/// Saves the buffered entries. If Postgres is unavailable, they are kept for the next flush.
pub async fn flush(app: &App) -> Result<()> {
    let _flush_guard = app.access_log.flush_lock.lock().await;
    let unsaved = app.access_log.tally.lock().take_unsaved();
    let mut unsaved: Vec<_> = unsaved.into_values().collect();
    // In this order, the indexes by time only grow at their ends, which keeps them small.
    unsaved.sort_unstable_by_key(AccessEntry::key);
    let mut unsaved = unsaved.into_iter();
    let mut outcome = Ok(());
    while unsaved.len() > 0 {
        let batch: Vec<_> = unsaved.by_ref().take(BATCH_SIZE).collect();
        let save =
            async { Ok(store::audit::access_log::save(&mut *app.db().await?, &batch).await?) };
        match offload_if(batch.len() > 100, save).await {
            Err(outage @ Error::Unavailable(_)) => {
                app.access_log.tally.lock().put_back(batch.into_iter().chain(unsaved));
                return Err(outage);
            }
            saved => outcome = outcome.and(saved),
        }
    }
    outcome
}
