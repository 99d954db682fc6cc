//! Display names and status badges for agents, users and grant types.

use super::view::{Html, badge, join, row, text};
use crate::domain::fleet::agent::{Agent, AgentStatus};
use crate::domain::gate::status::EffectiveStatus;
use crate::domain::oauth::grant_type::Grant;
use crate::domain::people::user::User;

pub fn agent(agent: &Agent) -> Html {
    join![text(&agent.spec.name), agent.spec.emoji_id.as_deref().unwrap_or_default()]
}

pub fn user(user: &User) -> String {
    match user.display_name() {
        name if name == *user.spec.username => name,
        name => format!("{name} ({})", user.spec.username),
    }
}

/// A badge with the agent's effective status. The kill switch has a label of its own.
pub fn status_badge(agent: &Agent, status: EffectiveStatus) -> Html {
    let is_switched_off = agent.state.status == AgentStatus::Active && !agent.spec.policy.enabled;
    if is_switched_off && status == EffectiveStatus::Suspended {
        badge("switched off")
    } else {
        badge(status)
    }
}

pub fn grant(grant: Grant) -> &'static str {
    match grant {
        Grant::ClientCredentials => "Client credentials",
        Grant::AgentIdentity => "AID",
        Grant::TokenExchange => "Token exchange",
        Grant::DeviceCode => "Device flow",
        Grant::AuthorizationCode => "Authorization code",
        Grant::JwtBearer => "ID-JAG",
        Grant::RefreshToken => "Refresh token",
        Grant::AgentAuth => "Agent Auth",
    }
}

pub fn explain_grant(grant: Grant) -> &'static str {
    match grant {
        Grant::ClientCredentials => {
            "It acts as itself, with a secret, a key or a workload's token."
        }
        Grant::AgentIdentity => {
            "The Agent Identity protocol: it acts as itself, by signing with its own key."
        }
        Grant::TokenExchange => "It trades a person's token for a narrower one, and acts for them.",
        Grant::DeviceCode => "It shows a code, which a person approves in their browser.",
        Grant::AuthorizationCode => "It sends a person here to sign in and approve it.",
        Grant::JwtBearer => {
            "An identity assertion: your identity provider, not the person, lets it act for them."
        }
        Grant::RefreshToken => "It renews a token without asking the person again.",
        Grant::AgentAuth => "Its host registered it, and it signs each call to a capability.",
    }
}

/// A span of whole seconds in its largest exact unit, such as "5 minutes".
pub fn duration(seconds: i64) -> String {
    let units = [(86_400, "day"), (3600, "hour"), (60, "minute")];
    let (length, unit) =
        units.into_iter().find(|(length, _)| seconds % length == 0).unwrap_or((1, "second"));
    format!("{} {unit}{}", seconds / length, if seconds == length { "" } else { "s" })
}
