//! Users and what they decide: sign-in, approvals, delegations and organizations.

pub mod approvals;
pub mod delegations;
pub mod emoji;
pub mod groups;
pub mod members;
pub mod organizations;
pub mod provider_logout;
pub mod sign_in;
pub mod users;
