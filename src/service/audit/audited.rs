//! Defines each record type's permission area, audit event kinds and event subject.

use serde::Serialize;

use crate::domain::EventKind;
use crate::domain::agent_auth::capability::Capability;
use crate::domain::agent_auth::host::Host;
use crate::domain::audit::event::EventSubject;
use crate::domain::audit::webhook::Webhook;
use crate::domain::common::time::Timestamps;
use crate::domain::fleet::agent::Agent;
use crate::domain::fleet::agent_action::AgentAction;
use crate::domain::fleet::anomaly::Anomaly;
use crate::domain::fleet::role::Role;
use crate::domain::oauth::application::Application;
use crate::domain::oauth::resource::Resource;
use crate::domain::oauth::trusted_issuer::{TrustedIssuer, UserLink};
use crate::domain::people::delegation::Delegation;
use crate::domain::people::organization::{Group, MemberId, Membership, Organization};
use crate::domain::people::user::User;
use crate::domain::scim::group::ScimGroup;
use crate::domain::tenancy::api_key::ApiKey;
use crate::domain::tenancy::issuer::Issuer;
use crate::domain::tenancy::permission::Area;
use crate::store::Record;

/// A record whose writes require a permission and produce audit events.
pub trait Audited: Record + Serialize + Clone {
    const AREA: Area;
    const CREATED: EventKind;
    const UPDATED: EventKind;

    fn subject(&self) -> EventSubject;
    fn stamps_mut(&mut self) -> &mut Timestamps;
}

/// A record whose row is removed on deletion, instead of being kept as a tombstone.
pub trait Deletable: Audited {
    const DELETED: EventKind;
}

macro_rules! audited {
    ($(
        $name:ty: $area:ident, [$created:ident, $updated:ident $(, $deleted:ident)?],
        |$it:ident| $subject:expr;
    )+) => {$(
        $(impl Deletable for $name {
            const DELETED: EventKind = EventKind::$deleted;
        })?

        impl Audited for $name {
            const AREA: Area = Area::$area;
            const CREATED: EventKind = EventKind::$created;
            const UPDATED: EventKind = EventKind::$updated;

            fn subject(&self) -> EventSubject {
                let $it = self;
                $subject
            }

            fn stamps_mut(&mut self) -> &mut Timestamps {
                &mut self.timestamps
            }
        }
    )+};
}

audited! {
    Issuer: Issuers, [IssuerCreated, IssuerUpdated],
        |it| EventSubject::in_issuer(it.id);
    Agent: Agents, [AgentCreated, AgentUpdated],
        |it| EventSubject::in_issuer(it.issuer_id).agent(it.id);
    AgentAction: Agents, [AgentActionCreated, AgentActionUndone],
        |it| EventSubject::in_issuer(it.issuer_id).with_id("agent_action_id", it.id);
    User: Users, [UserCreated, UserUpdated, UserDeleted],
        |it| EventSubject::in_issuer(it.issuer_id).user(it.id);
    Role: Roles, [RoleCreated, RoleUpdated, RoleDeleted],
        |it| EventSubject::in_issuer(it.issuer_id).with_id("role_id", it.id.0);
    Host: Hosts, [HostCreated, HostUpdated, HostDeleted],
        |it| EventSubject::in_issuer(it.issuer_id).user(it.spec.user_id).with_id("host_id", it.id);
    Capability: Capabilities, [CapabilityCreated, CapabilityUpdated, CapabilityDeleted],
        |it| EventSubject::in_issuer(it.issuer_id).with_id("capability_id", it.id);
    Resource: Resources, [ResourceCreated, ResourceUpdated, ResourceDeleted],
        |it| EventSubject::in_issuer(it.issuer_id).with_id("resource_id", it.id);
    ApiKey: ApiKeys, [ApiKeyCreated, ApiKeyUpdated, ApiKeyDeleted],
        |it| EventSubject::in_issuer(it.issuer_id).with_id("key_id", it.id);
    Webhook: Webhooks, [WebhookCreated, WebhookUpdated, WebhookDeleted],
        |it| EventSubject::in_issuer(it.issuer_id).with_id("webhook_id", it.id);
    Application: Applications, [ApplicationCreated, ApplicationUpdated, ApplicationDeleted],
        |it| EventSubject::in_issuer(it.issuer_id).with_id("client_id", it.id);
    TrustedIssuer: TrustedIssuers, [TrustedIssuerCreated, TrustedIssuerUpdated, TrustedIssuerDeleted],
        |it| EventSubject::in_issuer(it.issuer_id).with_id("trusted_issuer_id", it.id);
    UserLink: Users, [UserLinkCreated, UserLinkUpdated, UserLinkDeleted],
        |it| EventSubject::in_issuer(it.issuer_id).user(it.user_id);
    ScimGroup: Users, [ScimGroupCreated, ScimGroupUpdated, ScimGroupDeleted],
        |it| EventSubject::in_issuer(it.issuer_id).with_id("scim_group_id", it.id);
    Delegation: Delegations, [DelegationCreated, DelegationUpdated],
        |it| EventSubject::in_issuer(it.issuer_id).agent(it.agent_id).user(it.user_id).with_id("delegation_id", it.id);
    Anomaly: Agents, [AgentAnomalyDetected, AgentAnomalyResolved],
        |it| EventSubject::in_issuer(it.issuer_id).agent(it.agent_id).with_id("anomaly_id", it.id);
    Organization: Organizations, [OrganizationCreated, OrganizationUpdated, OrganizationDeleted],
        |it| EventSubject::in_issuer(it.issuer_id).with_id("org_id", it.id);
    Group: Organizations, [OrganizationGroupCreated, OrganizationGroupUpdated, OrganizationGroupDeleted],
        |it| EventSubject::in_issuer(it.issuer_id).with_id("org_id", it.org_id).with_id("group_id", it.id);
    Membership: Organizations, [OrganizationMembershipCreated, OrganizationMembershipUpdated, OrganizationMembershipDeleted],
        |it| {
            let subject = EventSubject::in_issuer(it.issuer_id).with_id("org_id", it.org_id);
            match it.member_id {
                MemberId::User(id) => subject.user(id),
                MemberId::Agent(id) => subject.agent(id),
            }
        };
}
