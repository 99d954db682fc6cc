//! Deleting events that are older than the retention.

use crate::service::{App, Result, audit};
use crate::store;

/// A chain that fails does not hold up the others.
pub async fn once(app: &App) -> Result<()> {
    let Some(cutoff) = app.event_retention.map(|kept| app.now() - kept) else { return Ok(()) };
    let due = store::events::chains_older_than(&mut *app.db().await?, cutoff).await?;
    let mut outcome = Ok(());
    for chain in due {
        let pruned = async {
            while audit::prune(app, chain, cutoff).await? {}
            Ok(())
        };
        outcome = outcome.and(pruned.await);
    }
    outcome
}
