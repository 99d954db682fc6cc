//! Users and what they decide: sign-in, approvals, delegations and organizations.

pub mod answer;
pub mod approval;
pub mod delegation;
pub mod group_roles;
pub mod organization;
pub mod passkey;
pub mod provisioning;
pub mod user;
