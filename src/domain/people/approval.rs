//! Approvals: requests that wait for a person's decision. All kinds share the same user codes,
//! expiry, polling and page.

use rand::seq::IndexedRandom;
use serde::{Deserialize, Serialize};
use time::Duration;

use super::group_roles::UserScopes;
use super::user::User;
use crate::domain::Timestamp;
use crate::domain::agent_auth::grant::RequestedCapability;
use crate::domain::agent_auth::session::Mode;
use crate::domain::common::id::{
    AgentId, ApplicationId, ApprovalId, AuthorizationId, DelegationId, IssuerId, UserId,
};
use crate::domain::common::scope::Scopes;
use crate::domain::common::str_enum::str_enum;
use crate::domain::common::text::{Label, Note};
use crate::domain::common::time::Timestamps;
use crate::domain::fleet::verifier::Credential;
use crate::domain::oauth::audience_id::AudienceId;
use crate::domain::oauth::authorization::CodeBinding;
use crate::domain::tenancy::permission::{Access, Area, PermissionSet};

pub const POLL_INTERVAL: Duration = Duration::seconds(5);
/// A client that sleeps for the interval may still arrive a little early.
const POLL_TOLERANCE: Duration = Duration::milliseconds(500);
/// How long a decided or expired approval is kept, so that a late poll still gets the result.
pub const RETENTION: Duration = Duration::days(7);

#[derive(Debug, Clone)]
pub struct Approval {
    pub id: ApprovalId,
    pub issuer_id: IssuerId,
    pub question: Question,
    /// Approvals with the same `pool` share a quota of pending approvals.
    pub pool: String,
    /// The caller's IP address, if the caller was unauthenticated.
    pub stranger: Option<String>,
    /// A deduplication key: a repeated request with the same topic gets the same approval.
    pub topic: Option<String>,
    pub user_code: String,
    pub agent_id: Option<AgentId>,
    /// If set, only this user may decide the approval.
    pub user_id: Option<UserId>,
    pub status: ApprovalStatus,
    pub decided_by: Option<String>,
    /// The authorization that a device redeems after approval.
    pub authorization_id: Option<AuthorizationId>,
    pub last_polled_at: Option<Timestamp>,
    pub expires_at: Timestamp,
    pub timestamps: Timestamps,
}

str_enum! {
    ApprovalStatus { Pending = "pending", Approved = "approved", Denied = "denied" }
}

/// What the person is asked to approve.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Question {
    /// Registering an AID agent. The approver also chooses its role.
    Registration { key: Credential },
    /// Signing in to an application.
    SignIn { application: ApplicationId, scopes: Scopes, redirect: PendingAuthorization },
    /// Letting an agent act for the user, through the authorization code flow.
    Connection { scopes: Scopes, redirect: PendingAuthorization },
    /// Letting an agent exchange the user's tokens.
    Consent { scopes: Scopes, parent: Option<DelegationId>, vouched: bool },
    /// Letting a device act for the user as an agent, through the device flow.
    Device { scopes: Scopes, resource: Option<AudienceId>, proven: bool, offline: bool },
    /// Granting capabilities to an Agent Auth agent.
    Capabilities(CapabilityRequest),
    /// Claiming an autonomous agent, which links its host to the user.
    Claim { binding_message: Option<Label> },
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct CapabilityRequest {
    pub mode: Mode,
    pub wishes: Vec<RequestedCapability>,
    /// The agent itself is pending, so the decision also activates or rejects it.
    pub activates: bool,
    /// The host asked to be linked to the approver, even if it is linked to another user.
    pub may_relink: bool,
    pub reason: Option<Note>,
    /// Also displayed by the agent, so that the user can confirm where the request came from.
    pub binding_message: Option<Label>,
}

/// The parameters of an authorization request that are needed to issue its code and redirect.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct PendingAuthorization {
    pub code: CodeBinding,
    pub state: Option<String>,
    pub resource: Option<AudienceId>,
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

    /// The management area in which the approver needs write permission, if any.
    pub fn required_area(&self) -> Option<Area> {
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

    /// Returns the requested scopes, and the subset of them that a user is able to grant.
    pub fn scopes_for(&self, user_scopes: &UserScopes) -> (Scopes, Scopes) {
        match self {
            Self::Registration { .. } | Self::Capabilities(_) | Self::Claim { .. } => {
                Default::default()
            }
            Self::SignIn { scopes, .. } => (scopes.clone(), scopes.clone()),
            Self::Consent { scopes, vouched: true, .. } => {
                (scopes.clone(), scopes.filtered(|scope| user_scopes.allows_from_provider(scope)))
            }
            Self::Connection { scopes, .. }
            | Self::Consent { scopes, .. }
            | Self::Device { scopes, .. } => {
                (scopes.clone(), scopes.filtered(|scope| user_scopes.contains(scope)))
            }
        }
    }
}

/// The status reported to a polling client.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum PollStatus {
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
                .required_area()
                .is_none_or(|area| rights.covers(PermissionSet::for_area(area, Access::Write)))
    }

    /// A poll that comes too early does not restart the interval, so another party's polling cannot
    /// starve the client.
    pub fn poll(&mut self, now: Timestamp) -> PollStatus {
        match self.status {
            ApprovalStatus::Approved => PollStatus::Approved,
            ApprovalStatus::Denied => PollStatus::Denied,
            ApprovalStatus::Pending if now >= self.expires_at => PollStatus::Expired,
            ApprovalStatus::Pending => match self.last_polled_at {
                Some(last) if now - last < POLL_INTERVAL - POLL_TOLERANCE => PollStatus::SlowDown,
                _ => {
                    self.last_polled_at = Some(now);
                    PollStatus::Pending
                }
            },
        }
    }
}

/// Has no vowels, so codes cannot spell words, and no easily confused characters. An
/// eight-character code has 38 bits of entropy.
const CODE_ALPHABET: &[u8] = b"BCDFGHJKLMNPQRSTVWXZ2346789";

pub fn new_user_code(random: &mut impl rand::Rng) -> String {
    let mut pick = || CODE_ALPHABET.choose(random).map_or('B', |&byte| char::from(byte));
    (0..9).map(|position| if position == 4 { '-' } else { pick() }).collect()
}

/// Normalises user input to a user code, ignoring case, spaces and dashes.
pub fn normalize_user_code(typed: &str) -> Option<String> {
    let is_separator = |c: &char| c.is_whitespace() || matches!(c, '-' | '‐'..='―');
    let code: String =
        typed.chars().filter(|c| !is_separator(c)).collect::<String>().to_ascii_uppercase();
    let is_code = code.len() == 8 && code.bytes().all(|byte| byte.is_ascii_alphanumeric());
    is_code.then(|| format!("{}-{}", &code[..4], &code[4..]))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use rand::SeedableRng;

    use super::*;
    use crate::domain::samples::seeded_config;

    proptest! {
        #![proptest_config(seeded_config())]

        #[test]
        fn a_code_is_recognised_however_it_is_typed(seed: u64, gap in "[- –\t]{0,2}", noise in any::<String>()) {
            let code = new_user_code(&mut rand::rngs::StdRng::seed_from_u64(seed));
            let typed = format!(" {}{gap}", code.to_lowercase().replace('-', &gap));
            prop_assert_eq!(normalize_user_code(&typed), Some(code.clone()));
            prop_assert_ne!(normalize_user_code(&noise), Some(code));
        }
    }
}
