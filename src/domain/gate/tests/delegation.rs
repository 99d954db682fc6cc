//! The gate's rules for a chain from a user through a planner to a worker.

use uuid::Uuid;

use super::*;
use crate::domain::common::time::Timestamps;
use crate::domain::fleet::agent::AgentStatus;
use crate::domain::oauth::grant_type::AuthMethod;
use crate::domain::oauth::lineage::LineageLink;
use crate::domain::people::delegation::{Basis, Delegation, DelegationStatus};
use crate::domain::people::group_roles::UserScopes;
use crate::domain::people::user::{User, UserStatus};

struct Chain {
    issuer: Issuer,
    user: User,
    planner: Agent,
    to_planner: Delegation,
    worker: Agent,
    to_worker: Option<Delegation>,
    subject_token: TokenLimits,
}

fn scopes(text: &str) -> Scopes {
    Scopes::parse(text).unwrap()
}

impl Chain {
    fn new() -> Self {
        let user = samples::user(&["read", "write"]);
        let spec = json!({"scopes": ["read", "write"], "grant_types": [Grant::TokenExchange]});
        let (planner, worker) = (samples::agent(spec.clone()), samples::agent(spec));
        let delegation = |agent: &Agent| Delegation {
            id: Uuid::new_v4().into(),
            issuer_id: user.issuer_id,
            user_id: user.id,
            agent_id: agent.id,
            parent_id: None,
            basis: Basis::Consent,
            scopes: scopes("read write"),
            status: DelegationStatus::Active,
            bars_agent: false,
            expires_at: *NOW + Duration::DAY,
            timestamps: Timestamps::new(*NOW),
        };
        let subject_token = TokenLimits {
            scopes: scopes("read write"),
            resource: None,
            expires_at: *NOW + Duration::HOUR,
            is_dpop_bound: false,
        };
        let (to_planner, to_worker) = (delegation(&planner), Some(delegation(&worker)));
        let issuer = samples::issuer();
        Self { issuer, user, planner, to_planner, worker, to_worker, subject_token }
    }

    /// The scopes and lifetime in seconds of the worker's token, once `change` is made.
    fn exchange_after(change: impl FnOnce(&mut Self)) -> Result<(String, i64), Refusal> {
        let mut chain = Self::new();
        change(&mut chain);
        let principal =
            |agent| AgentPrincipal { agent, role: None, trust: samples::trust(), agent_auth: None };
        let link = LineageLink {
            agent: chain.planner.id,
            delegation: chain.to_planner.id,
            method: AuthMethod::TokenExchange,
            epoch: 0,
            is_dpop_bound: false,
            has_audience: false,
        };
        let planner =
            Ancestor { principal: principal(&chain.planner), delegation: &chain.to_planner, link };
        let input = GateInput {
            issuer: &chain.issuer,
            principal: principal(&chain.worker),
            grant: Grant::TokenExchange,
            audience: None,
            is_dpop_bound: false,
            delegation_context: Some(DelegationContext {
                user: &chain.user,
                user_scopes: &UserScopes::new(&chain.user, []),
                from_trusted_issuer: false,
                delegation: chain.to_worker.as_ref(),
                limits: Some(&chain.subject_token),
                ancestors: &[planner],
            }),
            now: *NOW,
        };
        let permit = admit(input, &Scopes::default())?;
        Ok((permit.scopes().to_string(), (permit.expires_at() - *NOW).whole_seconds()))
    }

    fn worker_delegation(&mut self) -> &mut Delegation {
        self.to_worker.as_mut().unwrap()
    }
}

#[test]
fn every_step_of_a_chain_narrows_the_scopes() {
    assert_eq!(Chain::exchange_after(|_| ()), Ok(("read write".into(), 300)));
    let narrowings: [fn(&mut Chain); 7] = [
        |it| it.user.spec.scopes = scopes("read"),
        |it| it.to_planner.scopes = scopes("read"),
        |it| it.planner.spec.scopes = scopes("read"),
        |it| it.planner.spec.policy.scope_ceiling = scopes("read"),
        |it| it.subject_token.scopes = scopes("read"),
        |it| it.worker_delegation().scopes = scopes("read"),
        |it| it.worker.spec.scopes = scopes("read"),
    ];
    for (index, narrow) in narrowings.into_iter().enumerate() {
        assert_eq!(Chain::exchange_after(narrow), Ok(("read".into(), 300)), "{index}");
    }
}

#[test]
fn a_token_outlives_neither_its_subject_token_nor_any_delegation() {
    let shortenings: [fn(&mut Chain); 3] = [
        |it| it.subject_token.expires_at = *NOW + Duration::MINUTE,
        |it| it.to_planner.expires_at = *NOW + Duration::MINUTE,
        |it| it.worker_delegation().expires_at = *NOW + Duration::MINUTE,
    ];
    for (index, shorten) in shortenings.into_iter().enumerate() {
        assert_eq!(Chain::exchange_after(shorten).unwrap().1, 60, "{index}");
    }
}

#[test]
fn a_break_anywhere_in_the_chain_refuses_the_token() {
    let refusal = |change: fn(&mut Chain)| Chain::exchange_after(change).unwrap_err();
    assert_eq!(refusal(|it| it.user.state.status = UserStatus::Suspended), Refusal::UserInactive);
    assert_eq!(refusal(|it| it.subject_token.is_dpop_bound = true), Refusal::DpopRequired);
    assert_eq!(refusal(|it| it.planner.spec.policy.require_dpop = true), Refusal::DpopRequired);
    assert_eq!(
        refusal(|it| it.issuer.spec.settings.max_delegation_depth.0 = 1),
        Refusal::ChainTooDeep(1)
    );
    let above: [fn(&mut Chain); 5] = [
        |it| it.planner.state.status = AgentStatus::Suspended,
        |it| it.planner.spec.policy.enabled = false,
        |it| it.planner.spec.grant_types.clear(),
        |it| it.planner.token_epoch += 1,
        |it| it.to_planner.status = DelegationStatus::Revoked,
    ];
    for (index, change) in above.into_iter().enumerate() {
        assert_eq!(refusal(change), Refusal::AncestorInactive, "{index}");
    }
    let own: [fn(&mut Chain); 5] = [
        |it| it.to_worker = None,
        |it| it.worker_delegation().expires_at = *NOW,
        |it| it.worker_delegation().basis = Basis::Waived,
        |it| it.worker_delegation().user_id = Uuid::nil().into(),
        |it| it.to_worker = Some(it.to_planner.clone()),
    ];
    for (index, change) in own.into_iter().enumerate() {
        assert_eq!(refusal(change), Refusal::NoDelegation, "{index}");
    }
}
