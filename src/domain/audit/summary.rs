//! An event as one sentence, such as "ops@example.com suspended triage: looping".
//!
//! The sentence is made when the event is read, so it is not covered by the event's MAC.

use std::collections::HashMap;

use serde_json::Value;

use super::changes::{Change, changes};
use super::event::{Actor, Event};
use super::phrases::phrase;
use crate::domain::common::id::{AgentId, UserId};
use crate::domain::common::text::shorten;
use crate::domain::fleet::agent_action::{ActionKind, count_agents};
use crate::domain::{EventKind, StrEnum};

const MAX_FIELDS_NAMED: usize = 4;
const MAX_REASON_CHARS: usize = 300;

/// The names of some agents, and the usernames of some users.
#[derive(Debug, Default)]
pub struct Names {
    pub agents: HashMap<AgentId, String>,
    pub users: HashMap<UserId, String>,
}

impl Names {
    pub fn agent(&self, id: Option<AgentId>) -> Option<&str> {
        self.agents.get(&id?).map(String::as_str)
    }

    pub fn user(&self, id: Option<UserId>) -> Option<&str> {
        self.users.get(&id?).map(String::as_str)
    }
}

/// An event with its JSON parsed.
pub struct ParsedEvent<'a> {
    pub event: &'a Event,
    /// `None` for an event of a later release.
    pub kind: Option<EventKind>,
    pub data: Value,
}

impl<'a> ParsedEvent<'a> {
    pub fn new(event: &'a Event) -> Self {
        let data = serde_json::from_str(&event.data).unwrap_or_default();
        Self { event, kind: EventKind::parse(&event.kind), data }
    }

    /// The user in the event's subject or, for a token or an execution, in its data.
    pub fn user_id(&self) -> Option<UserId> {
        self.event.user_id.or_else(|| UserId::parse(self.data["user_id"].as_str()?))
    }

    pub fn summary(&self, names: &Names) -> String {
        let actor = serde_json::from_str(&self.event.actor).unwrap_or_else(|_| Actor::system());
        let Some(kind) = self.kind else {
            return format!("{} caused {}", actor.label(), self.event.kind);
        };
        let changes = changes(&self.data);
        let (words, rest) = self.main_phrase(kind, &changes);
        let mut sentence = format!("{} ", actor.label());
        // Names are put in in one pass, so that braces in a name stay as they are.
        for (index, part) in words.split(['{', '}']).enumerate() {
            match index % 2 {
                0 => sentence += part,
                _ => sentence += &self.fill(part, &changes, names),
            }
        }
        if !rest.is_empty() {
            sentence += &format!(" and changed {}", listed(&rest));
        }
        if let Some(reason) = self.reason(kind, &changes) {
            sentence += &format!(": {}", shorten(reason, MAX_REASON_CHARS));
        }
        sentence.split_whitespace().collect::<Vec<_>>().join(" ")
    }

    /// An agent's update is named after its stop, if it has one. Also returns the changed fields
    /// that the phrase then leaves out.
    fn main_phrase<'c>(&self, kind: EventKind, changes: &'c [Change]) -> (&str, Vec<&'c str>) {
        let after = |field| changes.iter().find(|it| it.field == field).map(|it| it.after);
        let (words, covered) =
            match (after("status").and_then(Value::as_str), after("policy.enabled")) {
                _ if !matches!(kind, EventKind::AgentUpdated | EventKind::AgentSuspended) => {
                    return (phrase(kind), Vec::new());
                }
                (Some("active"), _) if self.data["previous"]["status"] == "pending" => {
                    ("admitted {agent}", "status")
                }
                (Some("active"), _) => (phrase(EventKind::AgentReactivated), "status"),
                (Some("suspended"), _) => (phrase(EventKind::AgentSuspended), "status"),
                (Some("blocked"), _) => ("blocked {agent}", "status"),
                (Some("revoked"), _) => (phrase(EventKind::AgentRevoked), "status"),
                (Some("rejected"), _) => ("rejected {agent}", "status"),
                (_, Some(Value::Bool(true))) => {
                    (phrase(EventKind::AgentSwitchedOn), "policy.enabled")
                }
                (_, Some(_)) => (phrase(EventKind::AgentSwitchedOff), "policy.enabled"),
                _ => return (phrase(kind), Vec::new()),
            };
        (words, field_names(changes).into_iter().filter(|field| *field != covered).collect())
    }

    fn fill(&self, placeholder: &str, changes: &[Change], names: &Names) -> String {
        let text = |name: &str| self.data[name].as_str();
        let after = |words: &str, name: Option<String>| {
            name.map(|name| format!("{words} {name}")).unwrap_or_default()
        };
        let (agent, user) = (|| self.agent_name(names), || self.username(names));
        let count = self.data["count"].as_i64().unwrap_or_default();
        match placeholder {
            "agent" => agent().unwrap_or_else(|| "an agent".into()),
            "user" if count > 0 => format!("{count} users"),
            "user" => user().unwrap_or_else(|| "a user".into()),
            "member" => agent().or_else(user).unwrap_or_else(|| "a client".into()),
            "about" => after(" for", agent().or_else(user)),
            "for_user" => after(" on behalf of", user()),
            "audience" => after(" for", text("audience").map(String::from)),
            "capability" => text("capability").unwrap_or("a capability").into(),
            "fields" if changes.is_empty() => String::new(),
            "fields" => format!("{} of ", listed(&field_names(changes))),
            "count" => count_agents(count),
            "action" => match text("action").and_then(ActionKind::parse) {
                Some(action) => action.describe(count).to_lowercase(),
                None => format!("changed {}", count_agents(count)),
            },
            _ => text("name").or(text("issuer")).map_or_else(|| self.record_id(), String::from),
        }
    }

    /// The name at the time if the event has it, or else the present one.
    fn agent_name(&self, names: &Names) -> Option<String> {
        let id = self.event.agent_id?.to_string();
        let then = if self.data["id"] == *id { "name" } else { "agent_name" };
        let name = self.data[then].as_str().or(names.agent(self.event.agent_id));
        Some(name.map_or(id, String::from))
    }

    fn username(&self, names: &Names) -> Option<String> {
        let id = self.user_id()?;
        let name = self.data["username"].as_str().or(names.user(Some(id)));
        Some(name.map_or_else(|| id.to_string(), String::from))
    }

    /// The most specific id in the event's subject.
    fn record_id(&self) -> String {
        let subject: Value = serde_json::from_str(&self.event.subject).unwrap_or_default();
        let id = subject.as_object().and_then(|ids| ids.values().next_back()?.as_str());
        id.unwrap_or_default().to_owned()
    }

    fn reason(&self, kind: EventKind, changes: &[Change]) -> Option<&str> {
        let text = |name: &str| self.data[name].as_str();
        // Every update repeats the record's last status reason, which may be old.
        let is_new_status = self.data.get("id").is_none()
            || changes.iter().any(|it| it.field.starts_with("status"));
        match kind {
            EventKind::AgentAutoContained => Some("it asked for far more tokens than usual"),
            EventKind::AgentAnomalyDetected => text("kind"),
            EventKind::AgentAnomalyResolved => text("note"),
            EventKind::CapabilityExecuted => text("error"),
            _ => text("reason").or(text("status_reason").filter(|_| is_new_status)),
        }
    }
}

/// The reason for a status is given at the sentence's end, so it is named only if it alone changed.
fn field_names<'c>(changes: &'c [Change]) -> Vec<&'c str> {
    let fields = changes.iter().map(|it| &*it.field);
    fields.filter(|field| *field != "status_reason" || changes.len() == 1).collect()
}

fn listed(fields: &[&str]) -> String {
    match fields {
        [only] => (*only).to_owned(),
        [first @ .., last] if fields.len() <= MAX_FIELDS_NAMED => {
            format!("{} and {last}", first.join(", "))
        }
        _ => format!("{} fields", fields.len()),
    }
}
