//! Reads and writes of the token path that an issuer's waiting requests share, so that their cost is a
//! round trip for each batch rather than for each request.
//!
//! A caller must not hold a database connection, because the batch needs one from the same pool.

use quick_cache::sync::Cache;
use uuid::Uuid;

use crate::domain::audit::event::Event;
use crate::domain::common::id::{AgentId, IssuerId, TrustedIssuerId, UserId};
use crate::domain::common::text::Name;
use crate::domain::oauth::application::Application;
use crate::domain::oauth::authorization::Authorization;
use crate::domain::oauth::trusted_issuer::UserLink;
use crate::domain::people::delegation::Delegation;
use crate::domain::people::user::User;
use crate::scheduling::Batcher;
use crate::service::{App, Error, Result};
use crate::store::Record;
use crate::store::audit::events::ChainHead;
use crate::store::runtime::record;

#[derive(Default)]
pub struct SharedQueries {
    pub users: RecordQuery<User>,
    pub links: RecordQuery<UserLink>,
    pub applications: RecordQuery<Application>,
    pub authorizations: RecordQuery<Authorization>,
    pub delegations: RecordQuery<Delegation>,
    pub linked_users: SharedQuery<(TrustedIssuerId, Name), Option<(UserLink, User)>>,
    pub delegations_in_force: SharedQuery<(UserId, AgentId), Vec<Delegation>>,
    pub events: SharedQuery<Event, ()>,
    pub chain_heads: ChainHeads,
}

/// The heads at which this node's last batches of events left their chains. They are only guesses.
pub struct ChainHeads(pub Cache<Uuid, ChainHead>);

impl Default for ChainHeads {
    fn default() -> Self {
        Self(Cache::new(10_000))
    }
}

pub struct SharedQuery<In, Out>(Batcher<IssuerId, In, Result<Out>>);

impl<In, Out> Default for SharedQuery<In, Out> {
    fn default() -> Self {
        Self(Batcher::default())
    }
}

impl<In: Clone + Send + 'static, Out: Send + 'static> SharedQuery<In, Out> {
    /// `query` returns an output for each input, in their order. Every caller must pass the same one.
    pub async fn run<F>(
        &self,
        app: &App,
        issuer: IssuerId,
        input: In,
        query: fn(App, IssuerId, Vec<In>) -> F,
    ) -> Result<Out>
    where
        F: Future<Output = Result<Vec<Out>>> + Send + 'static,
    {
        let app = app.clone();
        let run = move |inputs: Vec<In>| {
            let app = app.clone();
            isolate_failures(inputs, move |inputs| query(app.clone(), issuer, inputs))
        };
        let output = self.0.submit(issuer, input, run).await;
        output.ok_or_else(|| Error::Internal("a shared query gave no result".into()))?
    }
}

/// If the batch fails although Postgres answers, tries each input alone, so that one unreadable record
/// fails only the requests that need it.
async fn isolate_failures<In: Clone, Out, F>(
    inputs: Vec<In>,
    query: impl Fn(Vec<In>) -> F,
) -> Vec<Result<Out>>
where
    F: Future<Output = Result<Vec<Out>>>,
{
    match query(inputs.clone()).await {
        Ok(outputs) => outputs.into_iter().map(Ok).collect(),
        Err(error) if inputs.len() == 1 || matches!(error, Error::Unavailable(_)) => {
            inputs.iter().map(|_| Err(error.clone())).collect()
        }
        Err(_) => {
            let mut outputs = Vec::new();
            for input in inputs {
                outputs.push(query(vec![input]).await.map(|mut only| only.remove(0)));
            }
            outputs
        }
    }
}

pub struct RecordQuery<T: Record>(SharedQuery<T::Id, Option<T>>);

impl<T: Record> Default for RecordQuery<T> {
    fn default() -> Self {
        Self(SharedQuery::default())
    }
}

impl<T: Record<Tenant = IssuerId> + 'static> RecordQuery<T> {
    pub async fn find(&self, app: &App, issuer: IssuerId, id: T::Id) -> Result<Option<T>> {
        self.0.run(app, issuer, id, find_each).await
    }

    /// Finds nothing if there is no id.
    pub async fn find_optional(
        &self,
        app: &App,
        issuer: IssuerId,
        id: Option<T::Id>,
    ) -> Result<Option<T>> {
        match id {
            Some(id) => self.find(app, issuer, id).await,
            None => Ok(None),
        }
    }
}

async fn find_each<T: Record<Tenant = IssuerId>>(
    app: App,
    issuer: IssuerId,
    ids: Vec<T::Id>,
) -> Result<Vec<Option<T>>> {
    Ok(record::find_each(&mut *app.db().await?, issuer, &ids).await?)
}
