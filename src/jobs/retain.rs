//! Deletes audit events and access log entries that are older than their retention periods.

use crate::service::audit::{access_log, chain};
use crate::service::{App, Result};
use crate::store;

pub async fn run_once(app: &App) -> Result<()> {
    let (access_log, events) = (access_log::remove_old_days(app).await, prune_chains(app).await);
    access_log.and(events)
}

/// Prunes every audit chain, even if one of them fails, and returns the first error.
async fn prune_chains(app: &App) -> Result<()> {
    let Some(cutoff) = app.event_retention.map(|retention| app.now() - retention) else {
        return Ok(());
    };
    let due = store::audit::events::chains_older_than(&mut *app.db().await?, cutoff).await?;
    let mut outcome = Ok(());
    for chain in due {
        let pruned = async {
            while chain::prune(app, chain, cutoff).await? {}
            Ok(())
        };
        outcome = outcome.and(pruned.await);
    }
    outcome
}
