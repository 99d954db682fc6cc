//! For each kind of record: who may manage it, what its events are called and whom they are about.

use serde::Serialize;

use crate::domain::agent::Agent;
use crate::domain::agent_auth::capability::Capability;
use crate::domain::agent_auth::host::Host;
use crate::domain::anomaly::Anomaly;
use crate::domain::api_key::ApiKey;
use crate::domain::application::Application;
use crate::domain::delegation::Delegation;
use crate::domain::event::Subject;
use crate::domain::issuer::Issuer;
use crate::domain::organization::{Group, MemberId, Membership, Organization};
use crate::domain::permission::Area;
use crate::domain::resource::Resource;
use crate::domain::role::Role;
use crate::domain::time::Stamps;
use crate::domain::trusted_issuer::{TrustedIssuer, UserLink};
use crate::domain::user::User;
use crate::domain::webhook::Webhook;
use crate::store::Record;

pub trait Audited: Record + Serialize + Clone {
    const AREA: Area;
    /// What comes before `.created`, `.updated` and `.deleted`.
    const EVENT: &str;

    fn subject(&self) -> Subject;
    fn stamps_mut(&mut self) -> &mut Stamps;
}

macro_rules! audited {
    ($($name:ty: $area:ident, $event:literal, |$it:ident| $subject:expr;)+) => {$(
        impl Audited for $name {
            const AREA: Area = Area::$area;
            const EVENT: &str = $event;

            fn subject(&self) -> Subject {
                let $it = self;
                $subject
            }

            fn stamps_mut(&mut self) -> &mut Stamps {
                &mut self.stamps
            }
        }
    )+};
}

audited! {
    Issuer: Issuers, "issuer", |it| Subject::within(it.id);
    Agent: Agents, "agent", |it| Subject::within(it.issuer_id).agent(it.id);
    User: Users, "user", |it| Subject::within(it.issuer_id).user(it.id);
    Role: Roles, "role", |it| Subject::within(it.issuer_id).and("role_id", it.id.0);
    Host: Hosts, "host", |it| Subject::within(it.issuer_id).user(it.spec.user_id).and("host_id", it.id);
    Capability: Capabilities, "capability", |it| {
        Subject::within(it.issuer_id).and("capability_id", it.id)
    };
    Resource: Resources, "resource", |it| Subject::within(it.issuer_id).and("resource_id", it.id);
    ApiKey: ApiKeys, "api-key", |it| Subject::within(it.issuer_id).and("key_id", it.id);
    Webhook: Webhooks, "webhook", |it| Subject::within(it.issuer_id).and("webhook_id", it.id);
    Application: Applications, "application", |it| Subject::within(it.issuer_id).and("client_id", it.id);
    TrustedIssuer: TrustedIssuers, "trusted-issuer", |it| {
        Subject::within(it.issuer_id).and("trusted_issuer_id", it.id)
    };
    UserLink: Users, "user.link", |it| Subject::within(it.issuer_id).user(it.user_id);
    Delegation: Delegations, "delegation", |it| {
        Subject::within(it.issuer_id).agent(it.agent_id).user(it.user_id).and("delegation_id", it.id)
    };
    Anomaly: Agents, "agent.anomaly", |it| {
        Subject::within(it.issuer_id).agent(it.agent_id).and("anomaly_id", it.id)
    };
    Organization: Organizations, "organization", |it| {
        Subject::within(it.issuer_id).and("org_id", it.id)
    };
    Group: Organizations, "organization.group", |it| {
        Subject::within(it.issuer_id).and("org_id", it.org_id).and("group_id", it.id)
    };
    Membership: Organizations, "organization.membership", |it| {
        let subject = Subject::within(it.issuer_id).and("org_id", it.org_id);
        match it.member_id {
            MemberId::User(id) => subject.user(id),
            MemberId::Agent(id) => subject.agent(id),
        }
    };
}
