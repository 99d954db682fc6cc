//! Reads the filters that people type: names in place of ids, and times.

use serde::Deserialize;

use super::context::Console;
use crate::domain::common::id::{AgentId, UserId};
use crate::domain::{Invalid, Timestamp};
use crate::http::common::problem::Result;
use crate::http::pages::view::*;
use crate::service::audit::events::load_names;
use crate::service::runtime::names;
use crate::service::{self, Error};

/// The filters that the logs and the delegations share, as they are in the URL.
#[derive(Default, Deserialize)]
pub struct TypedFilters {
    #[serde(alias = "agent")]
    agent_id: Option<String>,
    #[serde(alias = "user")]
    user_id: Option<String>,
    after: Option<String>,
    before: Option<String>,
}

/// What [`TypedFilters`] stand for. A list with a mistake in its filters shows no rows.
#[derive(Default)]
pub struct Filters {
    pub agent: Option<AgentId>,
    pub user: Option<UserId>,
    pub after: Option<Timestamp>,
    pub before: Option<Timestamp>,
    pub mistakes: Mistakes,
    agent_text: Option<String>,
    user_text: Option<String>,
}

/// The mistakes in a filter form, to be shown beside their fields.
#[derive(Default)]
pub struct Mistakes(pub Vec<Invalid>);

impl Mistakes {
    /// Notes invalid input, and passes on any other error.
    pub fn note<T>(&mut self, outcome: service::Result<Option<T>>) -> Result<Option<T>> {
        match outcome {
            Err(Error::Invalid(invalid)) => {
                self.0.push(invalid);
                Ok(None)
            }
            other => Ok(other?),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// For a download, which has no form to show them in.
    pub fn refuse(&self) -> Result<()> {
        self.0.first().map_or(Ok(()), |mistake| Err(mistake.clone().into()))
    }

    /// What stands in for the list.
    pub fn table() -> Table {
        Table::new(&[], []).empty_text("Correct the filter above to see the list.")
    }
}

impl TypedFilters {
    pub fn times_only(self) -> Self {
        Self { agent_id: None, user_id: None, ..self }
    }

    pub async fn resolve(self, console: &Console) -> Result<Filters> {
        let mut mistakes = Mistakes::default();
        let agent =
            mistakes.note(names::agent(console, "agent_id", self.agent_id.as_deref()).await)?;
        let user = mistakes.note(names::user(console, "user_id", self.user_id.as_deref()).await)?;
        let after = mistakes.note(parse_time("after", self.after))?;
        let before = mistakes.note(parse_time("before", self.before))?;
        if after.zip(before).is_some_and(|(after, before)| after >= before) {
            mistakes.0.push(Invalid::new("before", "must be later than From"));
        }

        // A link gives an id, but the field should show a name.
        let db = &mut *console.app.db().await?;
        let known =
            load_names(db, console.issuer(), Vec::from_iter(agent), Vec::from_iter(user)).await?;
        let named = agent.zip(known.agent(agent)).map(|(id, name)| names::with_id(name, id));
        let agent_text = match self.agent_id {
            Some(text) if AgentId::parse(&text).is_some() => named.or(Some(text)),
            typed => typed,
        };
        let user_text = known.user(user).map(String::from).or(self.user_id);
        Ok(Filters { agent, user, after, before, mistakes, agent_text, user_text })
    }
}

fn parse_time(field: &str, text: Option<String>) -> service::Result<Option<Timestamp>> {
    let Some(text) = text else { return Ok(None) };
    let time = Timestamp::parse_rfc3339(&text).or(text.parse().ok().map(Timestamp::from_millis));
    time.map(Some)
        .ok_or_else(|| Error::invalid(field, "must be a time, such as 2027-01-15T14:05:00Z"))
}

impl Filters {
    pub fn name_fields(&self) -> [Field; 2] {
        [
            Field::text("agent_id", "Agent").suggesting(Suggest::Agent).value(&self.agent_text),
            Field::text("user_id", "Person").suggesting(Suggest::User).value(&self.user_text),
        ]
    }

    pub fn time_fields(&self) -> [Field; 2] {
        [
            Field::instant("after", "From").value(self.after),
            Field::instant("before", "Until").value(self.before),
        ]
    }
}
