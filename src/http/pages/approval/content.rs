//! What each kind of approval shows, and which choices it offers.

use time::Duration;
use url::Url;

use crate::domain::common::lookalike;
use crate::domain::fleet::agent::{Agent, Provenance};
use crate::domain::fleet::trust::AgentTrust;
use crate::domain::fleet::verifier::Credential;
use crate::domain::oauth::application::{Application, is_loopback};
use crate::domain::people::approval::{Approval, PendingAuthorization, Question};
use crate::domain::people::delegation::{DEFAULT_DELEGATION_LIFETIME, MAX_DELEGATION_LIFETIME};
use crate::domain::people::user::User;
use crate::http::pages::labels;
use crate::http::pages::view::*;
use crate::service::people::sign_in::SignedInUser;
use crate::service::runtime::directory::load_trust_inputs;
use crate::service::{OrNotFound, Result};
use crate::store::runtime::record;

/// A short label for the request, for use in a list.
pub fn summary(question: &Question) -> &'static str {
    match question {
        Question::Registration { .. } => "Asks to join",
        Question::Capabilities(_) => "Asks for capabilities",
        Question::Claim { .. } => "Asks to be claimed",
        Question::SignIn { .. } => "Asks to sign you in",
        Question::Connection { .. } | Question::Consent { .. } | Question::Device { .. } => {
            "Asks to act for you"
        }
    }
}

/// Builds the page without its buttons, and the form fields that are submitted on approval.
pub async fn build_page(person: &SignedInUser, approval: &Approval) -> Result<(Page, Vec<Field>)> {
    if let Question::SignIn { application, scopes, redirect } = &approval.question {
        let application: Application =
            record::find(&mut *person.app.db().await?, person.tenant.id(), *application)
                .await?
                .or_not_found()?;
        let facts = Facts::default()
            .item("Application", strong(&application.spec.name))
            .item("You", labels::user(&person.user))
            .item(
                "It may",
                scopes.iter().map(|scope| paragraph(describe_scope(scope))).collect::<Html>(),
            );
        let manages = person.tenant.is_management(redirect.resource.as_deref());
        let warning = manages.then(|| {
            notice("It will be able to manage this issuer in your name, within these permissions.")
        });
        return Ok((
            Page::for_user(person, "Sign in to this application?")
                .with(with_redirect(person, facts, redirect))
                .with_optional(warning),
            Vec::new(),
        ));
    }
    let requester = RequestingAgent::load(person, approval).await?;
    let (facts, warning) = match &approval.question {
        Question::Registration { key } => {
            return Ok(registration_page(person, approval, &requester.agent, key));
        }
        Question::Capabilities(_) | Question::Claim { .. } => {
            return super::capabilities::build_page(person, approval, &requester.agent).await;
        }
        Question::Connection { redirect, .. } => {
            let is_unvetted = requester.agent.origin == Provenance::SelfRegistered;
            let facts = requester
                .facts()
                .optional_item("Published at", requester.agent.client_url.as_deref().map(host_of));
            (with_redirect(person, facts, redirect), is_unvetted.then_some("This client named itself. Nobody has checked the name, so check the address that it sends you to."))
        }
        Question::Device { resource, proven, offline, .. } => {
            let facts = requester
                .facts()
                .item("Code", code(&approval.user_code))
                .item(
                    "Identity",
                    if *proven { "It proved to be this agent." } else { "Not proved." },
                )
                .optional_item("For use at", audience(person, resource.as_deref()))
                .optional_item(
                    "Renews",
                    offline.then_some("By itself, until the time that you choose."),
                );
            let warning = match proven {
                true => "Go on only if you started this yourself and the code matches.",
                false => {
                    "The device did not prove that it is this agent: anybody can have started it. Go on only if you did, and the code matches."
                }
            };
            (facts, Some(warning))
        }
        Question::Consent { parent, .. } => (
            requester.facts(),
            parent.map(|_| "Another agent that acts for you passed its token on to this one."),
        ),
        Question::SignIn { .. } => (requester.facts(), None),
    };

    let (requested, grantable) =
        approval.question.scopes_for(&person.tenant.user_scopes(&person.user));
    let missing = requested.filtered(|scope| !grantable.contains(scope));
    let facts = facts.optional_item(
        "Left out",
        (!missing.is_empty()).then(|| join![&missing, muted("which you do not have")]),
    );
    let scopes = (!grantable.is_empty()).then(|| {
        Field::checks("scopes", "It may use").plain_choices(grantable.iter()).value(&grantable)
    });
    let page = Page::for_user(person, "Let this agent act for you?")
        .lead(join!["You are", strong(labels::user(&person.user))]);
    Ok((
        page.with(facts).with_optional(warning.map(notice)),
        scopes
            .into_iter()
            .chain([duration_field().value(DEFAULT_DELEGATION_LIFETIME.whole_seconds())])
            .collect(),
    ))
}

fn registration_page(
    person: &SignedInUser,
    approval: &Approval,
    agent: &Agent,
    key: &Credential,
) -> (Page, Vec<Field>) {
    let facts = Facts::default()
        .item("Name", strong(&agent.spec.name))
        .item("Address", agent.spec.address.as_deref().map(lookalike::quote_if_needed).map(code))
        .item("Fingerprint", key.public_part()["fingerprint"].as_str().map(code))
        .item("Code", code(&approval.user_code))
        .optional_item(
            "Its reason",
            agent.spec.description.as_ref().filter(|reason| !reason.is_empty()).map(quote),
        );
    let warning = notice(
        "The agent wrote its name, address and reason itself. Compare the code or fingerprint with what it shows.",
    );
    let roles = person.tenant.roles.iter().fold(
        Field::radios("role_id", "Role").required(),
        |field, role| {
            field.detailed_choice(role.id, &role.spec.name, Html::from(&role.spec.scopes))
        },
    );
    let roles =
        roles.detailed_choice((), "No role yet", text("It gets no token until it has one."));
    // `false` matches none of the choices, so no role is preselected.
    (
        Page::for_user(person, "Let this agent join?").with(facts).with(warning),
        vec![roles.value(false)],
    )
}

/// Describes what a scope lets an application do.
fn describe_scope(scope: &str) -> Html {
    match scope {
        "openid" => text("Know who you are"),
        "profile" => text("See your name"),
        "email" => text("See your email address"),
        "offline_access" => text("Keep you signed in"),
        _ => join!["Use", code(scope)],
    }
}

pub(super) fn duration_field() -> Field {
    let terms = [
        (Duration::HOUR, "1 hour"),
        (Duration::DAY, "1 day"),
        (Duration::WEEK, "1 week"),
        (DEFAULT_DELEGATION_LIFETIME, "30 days"),
        (MAX_DELEGATION_LIFETIME, "1 year"),
    ];
    terms.into_iter().fold(Field::select("term", "For how long"), |field, (term, label)| {
        field.choice(term.whole_seconds(), label)
    })
}

/// The audience as it will appear in the token.
fn audience(person: &SignedInUser, resource: Option<&str>) -> Option<Html> {
    resource.map(|resource| code(person.tenant.audience(resource).identifier))
}

fn with_redirect(person: &SignedInUser, facts: Facts, redirect: &PendingAuthorization) -> Facts {
    facts
        .item("Sends you to", host_of(&redirect.code.redirect_uri))
        .optional_item("For use at", audience(person, redirect.resource.as_deref()))
}

fn host_of(uri: &str) -> Html {
    match Url::parse(uri) {
        Ok(url) if is_loopback(&url) => {
            join![strong(url.authority()), muted("(a program on this computer)")]
        }
        Ok(url) if url.scheme() == "https" => strong(url.authority()),
        Ok(url) => join![strong(format!("{}:", url.scheme())), muted("(an app on this device)")],
        Err(_) => code(uri),
    }
}

/// The requesting agent, with the owner and trust score that help the user to decide.
struct RequestingAgent {
    agent: Agent,
    owner: Option<User>,
    trust: AgentTrust,
}

impl RequestingAgent {
    async fn load(person: &SignedInUser, approval: &Approval) -> Result<Self> {
        let (db, issuer, now) =
            (&mut *person.app.db().await?, person.tenant.id(), person.app.now());
        let agent = record::find_many::<Agent>(db, issuer, approval.agent_id.as_slice())
            .await?
            .pop()
            .or_not_found()?;
        let owner =
            record::find_many::<User>(db, issuer, agent.spec.owner_id.as_slice()).await?.pop();
        let (history, owner_trust) = load_trust_inputs(db, &agent, now).await?;
        Ok(Self {
            trust: AgentTrust::new(agent.timestamps.created_at, &history, owner_trust, now),
            agent,
            owner,
        })
    }

    fn facts(&self) -> Facts {
        let (agent, score) = (&self.agent, self.trust.score());
        let declared = if agent.origin == Provenance::SelfRegistered {
            badge("self-declared name")
        } else {
            Html::default()
        };
        Facts::default()
            .item("Agent", join![labels::agent(agent), declared])
            .item(
                "Owner",
                self.owner
                    .as_ref()
                    .map_or_else(|| muted("Nobody"), |owner| text(labels::user(owner))),
            )
            .item("Trust score", join![text(score), meter(score.0)])
    }
}
