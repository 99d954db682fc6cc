//! Background jobs. Every node runs every job; Postgres locks prevent duplicate work.

mod deliver;
mod failure;
mod prune;
mod retain;
mod rotate;

use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::MissedTickBehavior;
use tokio_util::sync::CancellationToken;
use uuid::Uuid;

use self::failure::log_failure;
use crate::domain::common::id::{AgentId, IssuerId};
use crate::scheduling::offload;
use crate::service::audit::access_log;
use crate::service::fleet::meter;
use crate::service::{App, Result};
use crate::store;

/// Usage must be stored within one second, so this leaves time for the write itself.
const FLUSH_INTERVAL: Duration = Duration::from_millis(800);
const DISPATCH_INTERVAL: Duration = Duration::from_secs(1);
const SUMMARY_INTERVAL: Duration = Duration::from_secs(2);
const MAINTENANCE_INTERVAL: Duration = Duration::from_secs(30);
/// For jobs that scan every audit chain or every agent.
const HOURLY: Duration = Duration::from_secs(3600);

/// Starts the jobs, which are aborted when the returned set is dropped. The usage flush must not be
/// aborted midway, so [`flush_until`] runs separately.
pub fn start(app: &App) -> JoinSet<()> {
    let mut jobs = JoinSet::new();
    jobs.spawn(deliver::run(app.clone()));
    jobs.spawn(run_periodically(app.clone(), "dispatch", DISPATCH_INTERVAL, |app| async move {
        deliver::dispatch(&app).await
    }));
    jobs.spawn(run_periodically(app.clone(), "summarize", SUMMARY_INTERVAL, |app| async move {
        summarize(&app).await
    }));
    jobs.spawn(run_periodically(app.clone(), "rotate", MAINTENANCE_INTERVAL, |app| async move {
        rotate::run_once(&app).await
    }));
    jobs.spawn(run_periodically(app.clone(), "prune", MAINTENANCE_INTERVAL, |app| async move {
        prune::run_once(&app).await
    }));
    jobs.spawn(run_periodically(app.clone(), "retain", HOURLY, |app| async move {
        retain::run_once(&app).await
    }));
    jobs.spawn(run_periodically(app.clone(), "note_uses", HOURLY, |app| async move {
        note_uses(&app).await
    }));
    jobs
}

/// Flushes usage and the access log periodically until `done` is cancelled, and then one last time.
/// Neither waits for the other.
pub async fn flush_until(app: &App, done: &CancellationToken) {
    tokio::join!(
        flush_periodically(app, "flush", done, || meter::flush(app)),
        flush_periodically(app, "access_log", done, || access_log::flush(app)),
    );
}

async fn flush_periodically<F: Future<Output = Result<()>>>(
    app: &App,
    name: &'static str,
    done: &CancellationToken,
    flush: impl Fn() -> F,
) {
    let mut ticks = tokio::time::interval(FLUSH_INTERVAL);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        let is_last = done.run_until_cancelled(ticks.tick()).await.is_none();
        log_failure(app, name, flush().await);
        if is_last {
            return;
        }
    }
}

/// Runs every job once, in a fixed order.
pub async fn run_once(app: &App) -> Result<()> {
    meter::flush(app).await?;
    access_log::flush(app).await?;
    summarize(app).await?;
    note_uses(app).await?;
    rotate::run_once(app).await?;
    prune::run_once(app).await?;
    deliver::run_once(app).await?;
    retain::run_once(app).await
}

async fn summarize(app: &App) -> Result<()> {
    meter::summaries::update_due(app).await?;
    meter::summaries::work_off_backlog(app).await
}

/// Keeps the list of dormant agents quick.
async fn note_uses(app: &App) -> Result<()> {
    let mut next = Some((IssuerId(Uuid::nil()), AgentId(Uuid::nil())));
    while let Some(after) = next {
        next =
            store::fleet::agents::note_recent_uses(&mut *app.db().await?, after, app.now()).await?;
    }
    Ok(())
}

async fn run_periodically<F: Future<Output = Result<()>>>(
    app: App,
    name: &'static str,
    pause: Duration,
    job: fn(App) -> F,
) {
    loop {
        log_failure(&app, name, offload(job(app.clone())).await);
        tokio::time::sleep(pause).await;
    }
}
