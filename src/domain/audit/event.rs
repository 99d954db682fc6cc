//! Audit events.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use serde_json::value::RawValue;
use utoipa::ToSchema;
use uuid::Uuid;

use crate::domain::Timestamp;
use crate::domain::common::id::{AccountId, AgentId, EventId, IssuerId, UserId};
use crate::domain::common::str_enum::str_enum;
use crate::domain::fleet::agent::Agent;
use crate::domain::people::user::User;

/// An audit event as stored. The JSON fields are kept as text, so that the MAC still matches when
/// they are read back.
#[derive(Debug, Clone)]
pub struct Event {
    pub id: EventId,
    pub account_id: AccountId,
    pub issuer_id: Option<IssuerId>,
    /// The event's position in its audit chain, starting at 1.
    pub seq: i64,
    pub kind: String,
    pub at: Timestamp,
    pub request_id: Option<String>,
    pub agent_id: Option<AgentId>,
    pub user_id: Option<UserId>,
    pub actor: String,
    pub subject: String,
    pub data: String,
    pub mac: Vec<u8>,
}

impl Event {
    /// Each issuer has its own audit chain. An event without an issuer goes into its account's.
    pub fn chain_id(&self) -> Uuid {
        self.issuer_id.map_or(self.account_id.0, |issuer| issuer.0)
    }

    /// The input to the MAC: every other stored field, in an unambiguous encoding.
    pub fn mac_input(&self) -> Vec<u8> {
        let head = (self.id, self.account_id, self.issuer_id, self.seq, &self.kind, self.at);
        let ids = (&self.request_id, self.agent_id, self.user_id);
        serde_json::to_vec(&(head, ids, &self.actor, &self.subject, &self.data))
            .expect("strings and numbers are JSON")
    }

    pub fn document<'a>(&'a self, summary: &'a str) -> EventDocument<'a> {
        let raw = |json| serde_json::from_str(json).unwrap_or(RawValue::NULL);
        EventDocument {
            spec: "1.0",
            id: self.id,
            kind: &self.kind,
            summary,
            source: match self.issuer_id {
                Some(issuer) => format!("/v1/accounts/{}/issuers/{issuer}", self.account_id),
                None => format!("/v1/accounts/{}", self.account_id),
            },
            timestamp: self.at,
            sequence: self.seq,
            trace: self.request_id.as_deref(),
            auth: raw(&self.actor),
            subject: raw(&self.subject),
            data: raw(&self.data),
        }
    }
}

/// An event as the API and webhooks show it.
#[derive(Serialize, ToSchema)]
pub struct EventDocument<'a> {
    pub spec: &'static str,
    pub id: EventId,
    #[serde(rename = "type")]
    pub kind: &'a str,
    /// One sentence for people to read. Its wording may change.
    pub summary: &'a str,
    pub source: String,
    pub timestamp: Timestamp,
    /// The event's position in the audit chain.
    pub sequence: i64,
    /// The id of the request that caused the event.
    pub trace: Option<&'a str>,
    #[schema(value_type = Actor)]
    pub auth: &'a RawValue,
    #[schema(value_type = Object)]
    pub subject: &'a RawValue,
    #[schema(value_type = Object)]
    pub data: &'a RawValue,
}

/// Who made a change.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Actor {
    #[serde(rename = "type")]
    pub kind: ActorKind,
    pub id: String,
    pub name: String,
}

str_enum! {
    ActorKind {
        ApiKey = "api_key",
        User = "user",
        Agent = "agent",
        Host = "host",
        Service = "service",
        Anonymous = "anonymous",
        System = "system",
    }
}

impl Actor {
    pub fn new(kind: ActorKind, id: impl ToString, name: impl ToString) -> Self {
        Self { kind, id: id.to_string(), name: name.to_string() }
    }

    pub fn user(user: &User) -> Self {
        Self::new(ActorKind::User, user.id, &user.spec.username)
    }

    pub fn agent(agent: &Agent) -> Self {
        Self::new(ActorKind::Agent, agent.id, &agent.spec.name)
    }

    pub fn anonymous(from: IpAddr) -> Self {
        Self::new(ActorKind::Anonymous, from, "anonymous")
    }

    pub fn system() -> Self {
        Self::new(ActorKind::System, "system", "Deputy")
    }

    /// The user of the operating system who ran a command.
    pub fn command_line(user: String) -> Self {
        Self { name: user, ..Self::system() }
    }

    /// The actor at the start of a sentence. Only a person goes by a bare name, so that an agent or
    /// a key cannot pass for one.
    pub fn label(&self) -> String {
        let name = &self.name;
        match self.kind {
            ActorKind::User => name.clone(),
            ActorKind::System if *name == Self::system().name => name.clone(),
            ActorKind::System => format!("{name} (command line)"),
            ActorKind::ApiKey => format!("API key \"{name}\""),
            ActorKind::Agent => format!("Agent {name}"),
            ActorKind::Host => format!("Host {name}"),
            ActorKind::Service => format!("Service {name}"),
            ActorKind::Anonymous => format!("Somebody at {}", self.id),
        }
    }
}

/// The ids of the records that an event is about.
#[derive(Debug, Clone, Default)]
pub struct EventSubject {
    pub issuer_id: Option<IssuerId>,
    pub agent_id: Option<AgentId>,
    pub user_id: Option<UserId>,
    others: Vec<(&'static str, String)>,
}

impl EventSubject {
    pub fn in_issuer(issuer: impl Into<Option<IssuerId>>) -> Self {
        Self { issuer_id: issuer.into(), ..Self::default() }
    }

    pub fn agent(self, id: impl Into<Option<AgentId>>) -> Self {
        Self { agent_id: id.into(), ..self }
    }

    pub fn user(self, id: impl Into<Option<UserId>>) -> Self {
        Self { user_id: id.into(), ..self }
    }

    pub fn with_id(mut self, name: &'static str, id: impl ToString) -> Self {
        self.others.push((name, id.to_string()));
        self
    }

    pub fn to_json(&self, account: AccountId) -> Value {
        let typed = [
            ("account_id", Some(account.to_string())),
            ("issuer_id", self.issuer_id.map(|id| id.to_string())),
            ("agent_id", self.agent_id.map(|id| id.to_string())),
            ("user_id", self.user_id.map(|id| id.to_string())),
        ];
        let present = typed.into_iter().filter_map(|(name, id)| Some((name, id?)));
        present.chain(self.others.iter().cloned()).collect()
    }
}
