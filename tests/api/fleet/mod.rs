//! Agents, their anomalies and their governance.

mod agent_actions;
mod agents;
mod anomalies;
mod effective_status;
mod governance;
mod histories;
