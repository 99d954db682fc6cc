//! Deleting what has expired, and what belonged to deleted issuers.

use crate::service::{App, Result};
use crate::store::prune::{self, BATCH, EXPIRING, OF_ISSUER};

/// Bounds one run, while staying well ahead of what any node can write between two.
const BATCHES_PER_RUN: usize = 200;

pub async fn once(app: &App) -> Result<()> {
    for &table in EXPIRING {
        for _ in 0..BATCHES_PER_RUN {
            if prune::expired(&mut *app.db().await?, table, app.now()).await? < BATCH {
                break;
            }
        }
    }
    for _ in 0..BATCHES_PER_RUN {
        if !purge_some(app).await? {
            break;
        }
    }
    Ok(())
}

/// Removes one batch of one deleted issuer's rows. False if there is no such issuer.
async fn purge_some(app: &App) -> Result<bool> {
    let mut tx = app.pool.begin().await?;
    let Some(issuer) = prune::claim_deleted_issuer(&mut tx).await? else { return Ok(false) };
    let mut deleted = 0;
    for table in OF_ISSUER {
        deleted += prune::of_issuer(&mut tx, table, issuer).await?;
        if deleted >= BATCH {
            break;
        }
    }
    if deleted == 0 {
        prune::mark_purged(&mut tx, issuer).await?;
    }
    tx.commit().await?;
    Ok(true)
}
