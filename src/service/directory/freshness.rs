//! One query shared by all the requests that are waiting.
//!
//! A query begins only after its requests have arrived, so each sees every change that was
//! committed before it, on whichever node. The busier the node, the more requests share a query.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{mpsc, oneshot};
use uuid::Uuid;

use crate::service::{Error, Result};
use crate::store::revisions::{self, Watched};
use crate::store::{Db, Pool, Route};

const MAX_WAITING: usize = 8192;
const TIMEOUT: Duration = Duration::from_secs(2);

pub type Revisions = Arc<HashMap<Watched, Uuid>>;

struct Question {
    watched: Vec<Watched>,
    reply: oneshot::Sender<Result<Revisions>>,
}

pub struct Freshness {
    questions: mpsc::Sender<Question>,
    pool: Pool,
}

impl Freshness {
    /// It has a connection of its own, so that a busy pool cannot hold up tokens.
    pub fn start(pool: Pool) -> Self {
        let (questions, asked) = mpsc::channel(MAX_WAITING);
        tokio::spawn(answer(asked, pool.clone()));
        Self { questions, pool }
    }

    pub async fn current(&self, watched: Vec<Watched>) -> Result<Revisions> {
        if self.pool.is_silent() {
            return Err(silence());
        }
        let overloaded = || Error::Unavailable("too many requests are waiting for Postgres".into());
        let (reply, answer) = oneshot::channel();
        self.questions.try_send(Question { watched, reply }).map_err(|_| overloaded())?;
        answer.await.map_err(|_| overloaded())?
    }
}

fn silence() -> Error {
    Error::Unavailable("Postgres did not answer in time".into())
}

async fn answer(mut questions: mpsc::Receiver<Question>, pool: Pool) {
    // One plan for batches of every size, which stays good as the tables grow.
    let route = pool.route().clone().with_setting("plan_cache_mode", "force_generic_plan");
    let route = route.with_setting("enable_seqscan", "off");
    let mut connection = None;
    let mut batch = Vec::new();
    // While Postgres is silent nobody asks, so an empty query finds out when it is back.
    while (pool.is_silent() && !questions.is_closed())
        || questions.recv_many(&mut batch, MAX_WAITING).await > 0
    {
        // Requests that are ready to run get to ask too, which makes for fewer, larger queries.
        tokio::task::yield_now().await;
        batch.extend(std::iter::from_fn(|| questions.try_recv().ok()));
        let mut watched: Vec<_> = batch.iter().flat_map(|asked| &asked.watched).copied().collect();
        watched.sort_unstable();
        watched.dedup();

        let outcome = tokio::time::timeout(TIMEOUT, query(&mut connection, &route, &watched)).await;
        pool.set_silent(outcome.is_err());
        let answer = outcome.unwrap_or_else(|_| {
            // Those who came meanwhile need not wait for a second time-out.
            batch.extend(std::iter::from_fn(|| questions.try_recv().ok()));
            Err(silence())
        });
        for question in batch.drain(..) {
            // The asker may have hung up.
            let _ = question.reply.send(answer.clone());
        }
    }
}

/// Only a connection that has just answered goes back into `kept`.
async fn query(kept: &mut Option<Db>, route: &Route, watched: &[Watched]) -> Result<Revisions> {
    if let Some(mut db) = kept.take()
        && let Ok(found) = revisions::current(&mut db, watched).await
    {
        *kept = Some(db);
        return Ok(Arc::new(found));
    }
    let mut db = route.connect().await?;
    let found = revisions::current(&mut db, watched).await?;
    *kept = Some(db);
    Ok(Arc::new(found))
}
