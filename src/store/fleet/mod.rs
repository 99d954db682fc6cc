//! Agents, whichever protocol created them: their credentials, roles, activity and anomalies.

pub mod activity;
pub mod agent_actions;
pub mod agent_loading;
pub mod agent_lookups;
pub mod agents;
pub mod anomalies;
pub mod histories;
pub mod identities;
pub mod verifiers;
