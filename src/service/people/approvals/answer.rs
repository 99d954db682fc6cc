//! Applies a person's decision to an approval, according to the kind of approval.

use time::Duration;

use super::{close, lock_open};
use crate::domain::common::id::ApprovalId;
use crate::domain::common::scope::Scopes;
use crate::domain::oauth::authorization::SignIn;
use crate::domain::oauth::grant_type::Grant;
use crate::domain::people::answer::ApprovalDecision;
use crate::domain::people::approval::{Approval, Question};
use crate::domain::people::delegation::{Basis, DEFAULT_DELEGATION_LIFETIME};
use crate::service::aid::registrations::{self, RegistrationDecision};
use crate::service::oauth::authorizations::{self, ApprovedAccess, AuthorizedClient};
use crate::service::people::delegations::{self, Consent};
use crate::service::people::sign_in::{PresencePurpose, SignedInUser, UserPresence};
use crate::service::{AuditedTx, Error, IssuerAdmin, Result, agent_auth};
use crate::store::runtime::record;

/// Applies a signed-in user's decision. Approving requires `presence`; denying does not. Returns
/// the URL to redirect the browser to, if a client is waiting for a redirect.
pub async fn decide_as_user(
    person: &SignedInUser,
    id: ApprovalId,
    answer: &ApprovalDecision,
    presence: Option<UserPresence>,
) -> Result<Option<String>> {
    let mut tx = person.begin_tx().await?;
    let mut approval = lock_open(&mut tx, person.tenant.id(), id).await?;
    if !approval.may_be_decided_by(&person.user) {
        return Err(Error::Forbidden("this request is not yours to decide".into()));
    }
    let redirect_url = if answer.approve {
        let unconfirmed = || {
            Error::Forbidden(
                "approving requires your passkey, or a new sign-in at your provider".into(),
            )
        };
        let sign_in = presence
            .and_then(|it| it.sign_in_for(PresencePurpose::Approval(id)))
            .ok_or_else(unconfirmed)?;
        approve(&mut tx, person, &mut approval, answer, sign_in).await?
    } else {
        deny(&mut tx, person, &approval, answer).await?
    };
    close(&mut tx, approval, answer.approve).await?;
    tx.commit().await?;
    Ok(redirect_url)
}

/// Applies a decision made through the management API, and returns the approval's question. This
/// works only for approvals addressed to administrators: only the user can decide their own.
pub async fn decide_as_admin(
    admin: &IssuerAdmin,
    id: ApprovalId,
    answer: &ApprovalDecision,
) -> Result<Question> {
    admin.reject_browser_session()?;
    let found = record::find::<Approval>(&mut *admin.app.db().await?, admin.issuer(), id).await?;
    let area = found
        .and_then(|approval| approval.question.required_area())
        .ok_or(Error::NotFound("request"))?;
    let mut tx = admin.begin_write(area).await?;
    let approval = lock_open(&mut tx, admin.issuer(), id).await?;
    match &approval.question {
        Question::Capabilities(request) => {
            agent_auth::decision::apply_capability_decision(
                &mut tx,
                &admin.tenant,
                &approval,
                request,
                answer,
            )
            .await?
        }
        _ => {
            registrations::apply_decision(
                &mut tx,
                &approval,
                if answer.approve {
                    RegistrationDecision::Approve(answer.role_id)
                } else {
                    RegistrationDecision::Reject
                },
            )
            .await?
        }
    }
    let question = approval.question.clone();
    close(&mut tx, approval, answer.approve).await?;
    tx.commit().await?;
    Ok(question)
}

async fn approve(
    tx: &mut AuditedTx<'_>,
    person: &SignedInUser,
    approval: &mut Approval,
    answer: &ApprovalDecision,
    sign_in: SignIn,
) -> Result<Option<String>> {
    let (requested, grantable) =
        approval.question.scopes_for(&person.tenant.user_scopes(&person.user));
    let scopes = grantable.filtered(|scope| answer.scopes.contains(scope));
    let term = answer.term.map_or(DEFAULT_DELEGATION_LIFETIME, |term| Duration::seconds(term.0));
    let consent =
        |basis, parent| Consent { basis, parent, requested: &requested, granted: &scopes, term };
    let terms = |holder, grant, scopes: &Scopes| ApprovedAccess {
        client: holder,
        grant,
        scopes: scopes.clone(),
        sign_in,
    };
    match &approval.question {
        Question::Registration { .. } => {
            registrations::apply_decision(
                tx,
                approval,
                RegistrationDecision::Approve(answer.role_id),
            )
            .await?;
            Ok(None)
        }
        Question::Capabilities(request) => agent_auth::decision::apply_capability_decision(
            tx,
            &person.tenant,
            approval,
            request,
            answer,
        )
        .await
        .map(|()| None),
        Question::Claim { .. } => {
            agent_auth::decision::apply_claim(tx, approval).await.map(|()| None)
        }
        Question::SignIn { application, scopes, redirect } => {
            let terms = terms(
                AuthorizedClient::Application(*application),
                Grant::AuthorizationCode,
                scopes,
            );
            authorizations::issue_code(tx, person, terms, redirect).await.map(Some)
        }
        Question::Connection { redirect, .. } => {
            let delegation = delegations::record_consent(
                tx,
                &person.user,
                approval,
                consent(Basis::Consent, None),
            )
            .await?;
            let terms =
                terms(AuthorizedClient::Agent(delegation), Grant::AuthorizationCode, &scopes);
            authorizations::issue_code(tx, person, terms, redirect).await.map(Some)
        }
        Question::Consent { parent, .. } => {
            delegations::record_consent(
                tx,
                &person.user,
                approval,
                consent(Basis::Consent, *parent),
            )
            .await?;
            Ok(None)
        }
        Question::Device { resource, proven, offline, .. } => {
            let basis = if *proven { Basis::Consent } else { Basis::Unproven };
            let delegation =
                delegations::record_consent(tx, &person.user, approval, consent(basis, None))
                    .await?;
            let terms = terms(AuthorizedClient::Agent(delegation), Grant::DeviceCode, &scopes);
            let id =
                authorizations::create_for_device(tx, person, terms, resource.clone(), *offline)
                    .await?;
            (approval.authorization_id, approval.user_id) = (Some(id), Some(person.user.id));
            Ok(None)
        }
    }
}

async fn deny(
    tx: &mut AuditedTx<'_>,
    person: &SignedInUser,
    approval: &Approval,
    answer: &ApprovalDecision,
) -> Result<Option<String>> {
    match &approval.question {
        Question::Registration { .. } => {
            registrations::apply_decision(tx, approval, RegistrationDecision::Reject)
                .await
                .map(|()| None)
        }
        Question::SignIn { redirect, .. } | Question::Connection { redirect, .. } => {
            let refusal =
                [("error", "access_denied"), ("error_description", "the user denied the request")];
            Ok(Some(authorizations::authorization_response_url(
                &person.tenant,
                &redirect.code.redirect_uri,
                redirect.state.as_deref(),
                &refusal,
            )))
        }
        Question::Capabilities(request) => agent_auth::decision::apply_capability_decision(
            tx,
            &person.tenant,
            approval,
            request,
            answer,
        )
        .await
        .map(|()| None),
        Question::Consent { .. } | Question::Device { .. } | Question::Claim { .. } => Ok(None),
    }
}
