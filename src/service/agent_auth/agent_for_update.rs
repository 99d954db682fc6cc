//! An agent locked for update together with its host and session, and the result of the update.

use serde_json::json;

use crate::domain::EventKind;
use crate::domain::agent_auth::host::Host;
use crate::domain::agent_auth::session::{AgentAuthStatus, AgentSession, Mode, SessionTimeouts};
use crate::domain::common::id::{AgentId, IssuerId};
use crate::domain::fleet::agent::{Agent, AgentStatus, TransitionSource};
use crate::domain::people::approval::Approval;
use crate::service::fleet::{agents, effective_status};
use crate::service::people::approvals;
use crate::service::{Audited, AuditedTx, Edit, OrNotFound, Result};
use crate::store::runtime::record;

/// An agent's state after an operation, from which the response is built.
pub struct AgentReport {
    pub agent: Agent,
    pub session: AgentSession,
    pub phase: AgentAuthStatus,
    /// The approval that a person must decide first, if any.
    pub pending_approval: Option<PendingApproval>,
}

pub(super) struct AgentForUpdate {
    pub host: Host,
    pub agent: Edit<Agent>,
    pub session: Edit<AgentSession>,
}

impl AgentForUpdate {
    pub async fn lock(tx: &mut AuditedTx<'_>, issuer: IssuerId, id: AgentId) -> Result<Self> {
        let host = record::find::<AgentSession>(tx.db(), issuer, id).await?.or_not_found()?.host_id;
        let host = tx.lock(issuer, host).await?;
        let agent = Edit::new(tx.lock(issuer, id).await?);
        Ok(Self {
            host,
            agent,
            session: Edit::new(record::lock(tx.db(), issuer, id).await?.or_not_found()?),
        })
    }

    pub async fn phase(&self, tx: &mut AuditedTx<'_>) -> Result<AgentAuthStatus> {
        let (Self { host, agent, session }, now) = (self, tx.now);
        let state = effective_status::of_hosted_agent(tx.db(), agent, session, host, now).await?;
        Ok(state.status.phase())
    }

    /// Activates the agent. A delegated agent then acts for the host's user, who also becomes its
    /// owner.
    pub fn activate(&mut self, tx: &AuditedTx<'_>, timeouts: &SessionTimeouts) -> Result<()> {
        agents::set_status(tx, &mut self.agent, AgentStatus::Active, TransitionSource::Approval)?;
        self.session.activate(timeouts, tx.now);
        if self.session.mode == Mode::Delegated {
            self.session.user_id = self.host.spec.user_id;
        }
        self.agent.spec.owner_id =
            self.session.user_id.or(self.agent.spec.owner_id).or(tx.audit_context.user());
        Ok(())
    }

    /// Gives the agent a final status, and withdraws its open approvals.
    pub async fn terminate(
        &mut self,
        tx: &mut AuditedTx<'_>,
        to: AgentStatus,
        source: TransitionSource,
    ) -> Result<()> {
        agents::set_status(tx, &mut self.agent, to, source)?;
        approvals::withdraw(tx, self.agent.issuer_id, &[self.agent.id]).await
    }

    /// Saves the changes, and records an audit event with the session's deadlines and grants.
    pub async fn save(
        self,
        tx: &mut AuditedTx<'_>,
        kind: EventKind,
        pending_approval: Option<PendingApproval>,
    ) -> Result<AgentReport> {
        let (phase, Self { host, agent, session }) = (self.phase(tx).await?, self);
        record::update(tx.db(), &*session).await?;
        let agent = tx.save(agent).await?;
        let mut data = json!(*session);
        (data["name"], data["status"]) = (json!(agent.spec.name), json!(phase));
        tx.record_event(
            kind,
            agent.subject().user(session.user_id).with_id("host_id", host.id),
            data,
        );
        Ok(AgentReport { agent, session: AgentSession::clone(&session), phase, pending_approval })
    }

    /// Saves a capability request. Writes nothing if the request only repeats an open one.
    pub async fn save_request(
        self,
        tx: &mut AuditedTx<'_>,
        pending_approval: Option<PendingApproval>,
    ) -> Result<AgentReport> {
        if json!(*self.session) == json!(self.session.before) {
            return self.report_unchanged(tx, pending_approval).await;
        }
        self.save(tx, EventKind::AgentGrantsRequested, pending_approval).await
    }

    pub async fn report_unchanged(
        self,
        tx: &mut AuditedTx<'_>,
        pending_approval: Option<PendingApproval>,
    ) -> Result<AgentReport> {
        Ok(AgentReport {
            phase: self.phase(tx).await?,
            agent: self.agent.before,
            session: self.session.before,
            pending_approval,
        })
    }
}

/// An open approval, and whether the client is told that it reaches the user by CIBA or by code.
pub struct PendingApproval {
    pub approval: Approval,
    pub is_ciba: bool,
}
