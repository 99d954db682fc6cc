//! Agents, whichever protocol created them: their credentials, roles, activity and anomalies.

pub mod activity;
pub mod agent;
pub mod agent_action;
pub mod anomaly;
pub mod history;
pub mod lifecycle;
pub mod ownership;
pub mod role;
pub mod trust;
pub mod verifier;
