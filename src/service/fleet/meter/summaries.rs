//! Moves settled hours into agents' [summaries](crate::domain::fleet::history).

use crate::domain::Timestamp;
use crate::domain::fleet::history::settled_before;
use crate::service::{App, Result};
use crate::store::Db;
use crate::store::fleet::histories::{self, AgentKey};

/// Few enough that a batch of agents with no summary yet is quick to read.
const BATCH_SIZE: usize = 200;

/// Updates the summaries of the agents that this node found to be behind.
pub async fn update_due(app: &App) -> Result<()> {
    loop {
        let batch: Vec<_> = {
            let mut due = app.meter.unsummarized.lock();
            std::iter::from_fn(|| due.pop_first()).take(BATCH_SIZE).collect()
        };
        if batch.is_empty() {
            return Ok(());
        }
        summarize(&mut *app.db().await?, &batch, app.now()).await?;
    }
}

/// Summarizes what an earlier release recorded. Cancelling it loses only the current step.
pub async fn work_off_backlog(app: &App) -> Result<()> {
    loop {
        let mut tx = app.pool.begin().await?;
        let agents = histories::take_from_backlog(&mut tx).await?;
        summarize(&mut tx, &agents, app.now()).await?;
        tx.commit().await?;
        if agents.is_empty() {
            return Ok(());
        }
    }
}

async fn summarize(db: &mut Db, agents: &[AgentKey], now: Timestamp) -> Result<()> {
    if agents.is_empty() {
        return Ok(());
    }
    let stored = histories::load(db, agents, now).await?;
    let summaries =
        agents.iter().zip(stored).map(|(&agent, history)| (agent, history.summarize(now)));
    Ok(histories::save_summaries(db, &Vec::from_iter(summaries), settled_before(now)).await?)
}
