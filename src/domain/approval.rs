//! Approvals: one question put to a person. Every kind shares codes, expiry, polling and a page.

use rand::seq::IndexedRandom;
use serde::{Deserialize, Serialize};
use time::Duration;

use super::Timestamp;
use super::agent_auth::grant::Wish;
use super::agent_auth::tenure::Mode;
use super::authorization::CodeTerms;
use super::id::{
    AgentId, ApplicationId, ApprovalId, AuthorizationId, DelegationId, IssuerId, UserId,
};
use super::permission::{Access, Area, Rights};
use super::scope::Scopes;
use super::text::AbsoluteUri;
use super::text::{Label, Note};
use super::time::Stamps;
use super::user::User;
use super::verifier::Credential;
use super::word::words;

pub const POLL_INTERVAL: Duration = Duration::seconds(5);
/// A client that sleeps for the interval may still arrive a little early.
const POLL_SLACK: Duration = Duration::milliseconds(500);
/// How long an ended approval is kept, so that a late poll learns how it ended.
pub const RETENTION: Duration = Duration::days(7);

#[derive(Debug, Clone)]
pub struct Approval {
    pub id: ApprovalId,
    pub issuer_id: IssuerId,
    pub question: Question,
    /// Those of one pool share a cap on how many may be pending.
    pub pool: String,
    /// The address that asked, if the caller proved nothing.
    pub stranger: Option<String>,
    /// A repeated request with the same topic gets the same approval.
    pub topic: Option<String>,
    pub user_code: String,
    pub agent_id: Option<AgentId>,
    /// The one user who may decide it.
    pub user_id: Option<UserId>,
    pub status: ApprovalStatus,
    pub decided_by: Option<String>,
    /// What a device redeems once it is approved.
    pub authorization_id: Option<AuthorizationId>,
    pub last_polled_at: Option<Timestamp>,
    pub expires_at: Timestamp,
    pub stamps: Stamps,
}

words! {
    ApprovalStatus { Pending = "pending", Approved = "approved", Denied = "denied" }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Question {
    /// May this AID agent join, and in which role?
    Registration { key: Credential },
    /// May this application sign you in?
    SignIn { application: ApplicationId, scopes: Scopes, redirect: Redirect },
    /// May this agent, which sent you here, act for you?
    Connection { scopes: Scopes, redirect: Redirect },
    /// May this agent exchange your tokens?
    Consent { scopes: Scopes, parent: Option<DelegationId>, vouched: bool },
    /// May the device that shows this code act for you as this agent?
    Device { scopes: Scopes, resource: Option<AbsoluteUri>, proven: bool, offline: bool },
    /// May this Agent Auth agent have these capabilities?
    Capabilities(CapabilityRequest),
    /// Will you take over this autonomous agent's host?
    Claim { binding_message: Option<Label> },
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct CapabilityRequest {
    pub mode: Mode,
    pub wishes: Vec<Wish>,
    /// The agent is pending, and the answer settles that too.
    pub activates: bool,
    /// The host asked to be linked to whoever approves, even if it is another user's.
    pub may_relink: bool,
    pub reason: Option<Note>,
    /// Shown by the agent too, so that the user can tell that the request is its own.
    pub binding_message: Option<Label>,
}

/// An authorization request, as far as its answer needs it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Redirect {
    pub code: CodeTerms,
    pub state: Option<String>,
    pub resource: Option<AbsoluteUri>,
    pub key_thumbprint: Option<String>,
}

impl Question {
    pub fn kind(&self) -> &'static str {
        match self {
            Self::Registration { .. } => "registration",
            Self::SignIn { .. } => "sign_in",
            Self::Connection { .. } => "connection",
            Self::Consent { .. } => "consent",
            Self::Device { .. } => "device",
            Self::Capabilities(_) => "capabilities",
            Self::Claim { .. } => "claim",
        }
    }

    pub fn lifetime(&self) -> Duration {
        match self {
            Self::Registration { .. }
            | Self::Capabilities(CapabilityRequest { mode: Mode::Autonomous, .. }) => Duration::DAY,
            Self::Capabilities(_) | Self::Claim { .. } => Duration::minutes(15),
            Self::Consent { .. } => Duration::HOUR,
            Self::SignIn { .. } | Self::Connection { .. } | Self::Device { .. } => {
                Duration::minutes(10)
            }
        }
    }

    pub fn binding_message(&self) -> Option<&Label> {
        match self {
            Self::Capabilities(CapabilityRequest { binding_message, .. })
            | Self::Claim { binding_message } => binding_message.as_ref(),
            _ => None,
        }
    }

    /// The part of management in which whoever decides it must have the right to write.
    pub fn area(&self) -> Option<Area> {
        match self {
            Self::Registration { .. } => Some(Area::Registrations),
            Self::Capabilities(request) => {
                (request.mode == Mode::Autonomous).then_some(Area::Hosts)
            }
            Self::Claim { .. }
            | Self::SignIn { .. }
            | Self::Connection { .. }
            | Self::Consent { .. }
            | Self::Device { .. } => None,
        }
    }

    /// The scopes that `user` is asked about, and of those the ones that are theirs to give.
    pub fn scopes_for(&self, user: &User) -> (Scopes, Scopes) {
        match self {
            Self::Registration { .. } | Self::Capabilities(_) | Self::Claim { .. } => {
                Default::default()
            }
            Self::SignIn { scopes, .. } | Self::Consent { scopes, vouched: true, .. } => {
                (scopes.clone(), scopes.clone())
            }
            Self::Connection { scopes, .. }
            | Self::Consent { scopes, .. }
            | Self::Device { scopes, .. } => {
                (scopes.clone(), scopes.only(|scope| user.spec.scopes.contains(scope)))
            }
        }
    }
}

/// What a client that polls is told.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Poll {
    Pending,
    SlowDown,
    Expired,
    Denied,
    Approved,
}

impl Approval {
    pub fn is_open(&self, now: Timestamp) -> bool {
        self.status == ApprovalStatus::Pending && now < self.expires_at
    }

    pub fn may_be_decided_by(&self, user: &User) -> bool {
        let rights = user.spec.permissions.rights();
        self.user_id.is_none_or(|id| id == user.id)
            && self
                .question
                .area()
                .is_none_or(|area| rights.covers(Rights::of(area, Access::Write)))
    }

    /// A poll that comes too early does not count, so whoever else polls cannot starve the client.
    pub fn poll(&mut self, now: Timestamp) -> Poll {
        match self.status {
            ApprovalStatus::Approved => Poll::Approved,
            ApprovalStatus::Denied => Poll::Denied,
            ApprovalStatus::Pending if now >= self.expires_at => Poll::Expired,
            ApprovalStatus::Pending => match self.last_polled_at {
                Some(last) if now - last < POLL_INTERVAL - POLL_SLACK => Poll::SlowDown,
                _ => {
                    self.last_polled_at = Some(now);
                    Poll::Pending
                }
            },
        }
    }
}

/// No vowels, so no words, and nothing that looks like something else. Eight give 38 bits.
const CODE_ALPHABET: &[u8] = b"BCDFGHJKLMNPQRSTVWXZ2346789";

pub fn new_user_code(random: &mut impl rand::Rng) -> String {
    let mut pick = || CODE_ALPHABET.choose(random).map_or('B', |&byte| char::from(byte));
    (0..9).map(|place| if place == 4 { '-' } else { pick() }).collect()
}

/// What somebody typed, as a user code: case, spaces and dashes do not matter.
pub fn typed_user_code(typed: &str) -> Option<String> {
    let is_filler = |c: &char| c.is_whitespace() || matches!(c, '-' | '‐'..='―');
    let code: String =
        typed.chars().filter(|c| !is_filler(c)).collect::<String>().to_ascii_uppercase();
    let is_code = code.len() == 8 && code.bytes().all(|byte| byte.is_ascii_alphanumeric());
    is_code.then(|| format!("{}-{}", &code[..4], &code[4..]))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use rand::SeedableRng;

    use super::*;
    use crate::domain::samples::seeded;

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn a_code_is_recognised_however_it_is_typed(seed: u64, gap in "[- –\t]{0,2}", noise in any::<String>()) {
            let code = new_user_code(&mut rand::rngs::StdRng::seed_from_u64(seed));
            let typed = format!(" {}{gap}", code.to_lowercase().replace('-', &gap));
            prop_assert_eq!(typed_user_code(&typed), Some(code.clone()));
            prop_assert_ne!(typed_user_code(&noise), Some(code));
        }
    }
}
