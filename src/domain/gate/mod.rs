//! The gate: decides whether an agent may act, with which scopes and for how long.
//!
//! A new token needs a [`Permit`], which only [`admit`] and [`user::admit`] return. The signer takes
//! only claims that were built from one, so a grant that skips the gate does not compile. A token
//! that is presented later goes through the same checks in [`check_token`], which returns no permit.

mod agent;
mod delegation;
mod input;
mod permit;
mod policy;
mod refusal;
mod scopes;
pub mod status;
#[cfg(test)]
mod tests;
pub mod user;

pub use self::agent::{admit, check_token, preview_allowed_subset, preview_scopes, token_lifetime};
pub use self::input::{
    AgentAuthContext, AgentPrincipal, Ancestor, DelegationContext, GateInput, TokenLimits,
};
pub use self::permit::Permit;
pub use self::policy::{check_agent_active, check_grant_allowed};
pub use self::refusal::Refusal;
