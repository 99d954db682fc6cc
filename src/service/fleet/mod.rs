//! Agents, whichever protocol created them: their credentials, roles, activity and anomalies.

pub mod agent_actions;
pub mod agents;
pub mod anomalies;
pub mod delegation_list;
pub mod effective_status;
pub mod inventory;
pub mod meter;
pub mod roles;
pub mod verifiers;
