//! One query shared by all the requests that are waiting.
//!
//! A query begins only after its requests have arrived, so each sees every change that was
//! committed before it, on whichever node. The busier the node, the more requests share a query.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use sqlx::Connection;
use sqlx::postgres::PgConnectOptions;
use tokio::sync::{mpsc, oneshot};
use uuid::Uuid;

use crate::service::{Error, Result};
use crate::store::Db;
use crate::store::revisions::{self, Watched};

const MAX_WAITING: usize = 8192;
const TIMEOUT: Duration = Duration::from_secs(2);

pub type Revisions = Arc<HashMap<Watched, Uuid>>;

struct Question {
    watched: Vec<Watched>,
    reply: oneshot::Sender<Result<Revisions>>,
}

pub struct Freshness(mpsc::Sender<Question>);

impl Freshness {
    /// It has a connection of its own, so that a busy pool cannot hold up tokens.
    pub fn start(database: PgConnectOptions) -> Self {
        let (sender, questions) = mpsc::channel(MAX_WAITING);
        tokio::spawn(answer(questions, database));
        Self(sender)
    }

    pub async fn current(&self, watched: Vec<Watched>) -> Result<Revisions> {
        let overloaded = || Error::Unavailable("too many requests are waiting for Postgres".into());
        let (reply, answer) = oneshot::channel();
        self.0.try_send(Question { watched, reply }).map_err(|_| overloaded())?;
        answer.await.map_err(|_| overloaded())?
    }
}

async fn answer(mut questions: mpsc::Receiver<Question>, database: PgConnectOptions) {
    let mut connection = None;
    let mut batch = Vec::new();
    while questions.recv_many(&mut batch, MAX_WAITING).await > 0 {
        let mut watched: Vec<_> = batch.iter().flat_map(|asked| &asked.watched).copied().collect();
        watched.sort_unstable();
        watched.dedup();

        let query = tokio::time::timeout(TIMEOUT, query(&mut connection, &database, &watched));
        let answer = query.await.unwrap_or_else(|_| {
            // Those who came meanwhile need not wait for a second time-out.
            batch.extend(std::iter::from_fn(|| questions.try_recv().ok()));
            Err(Error::Unavailable("Postgres did not answer in time".into()))
        });
        for question in batch.drain(..) {
            // The asker may have hung up.
            let _ = question.reply.send(answer.clone());
        }
    }
}

/// Only a connection that has just answered goes back into `kept`.
async fn query(
    kept: &mut Option<Db>,
    database: &PgConnectOptions,
    watched: &[Watched],
) -> Result<Revisions> {
    if let Some(mut db) = kept.take()
        && let Ok(found) = revisions::current(&mut db, watched).await
    {
        *kept = Some(db);
        return Ok(Arc::new(found));
    }
    let mut db = Db::connect_with(database).await?;
    let found = revisions::current(&mut db, watched).await?;
    *kept = Some(db);
    Ok(Arc::new(found))
}
