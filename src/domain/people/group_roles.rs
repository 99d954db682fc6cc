//! The roles that a provider's groups give to their members, and the scopes that a user then has.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::user::User;
use crate::domain::common::id::ScimGroupId;
use crate::domain::common::scope::Scopes;
use crate::domain::common::text::{ExternalId, Name, deserialize_bounded_list};
use crate::domain::fleet::role::{Role, RoleId};
use crate::domain::oauth::trusted_issuer::TrustedIssuer;

const MAX_PAIRS: usize = 1000;

/// Maps a group's name, or its id at the provider, to a role or a list of roles.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(try_from = "BTreeMap<String, MappedRoles>")]
pub struct GroupRoles(BTreeMap<String, MappedRoles>);

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(untagged, expecting = "must be a role's id or name, or a list of at most 256 of them")]
pub enum MappedRoles {
    One(RoleReference),
    Several(#[serde(deserialize_with = "deserialize_bounded_list")] Vec<RoleReference>),
}

/// A role's id or name. A name is replaced by the id before it is stored.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(untagged)]
pub enum RoleReference {
    Id(RoleId),
    Name(Name),
}

impl TryFrom<BTreeMap<String, MappedRoles>> for GroupRoles {
    type Error = String;

    fn try_from(groups: BTreeMap<String, MappedRoles>) -> Result<Self, String> {
        if groups.values().map(|roles| roles.as_slice().len().max(1)).sum::<usize>() > MAX_PAIRS {
            return Err(format!("must have at most {MAX_PAIRS} pairs of a group and a role"));
        }
        for group in groups.keys() {
            Name::try_from(group.clone()).map_err(|why| format!("has a group whose name {why}"))?;
        }
        Ok(Self(groups))
    }
}

impl MappedRoles {
    fn as_slice(&self) -> &[RoleReference] {
        match self {
            Self::One(role) => std::slice::from_ref(role),
            Self::Several(roles) => roles,
        }
    }
}

impl GroupRoles {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn groups(&self) -> impl Iterator<Item = &str> {
        self.0.keys().map(String::as_str)
    }

    pub fn roles_of(&self, group: &str) -> impl Iterator<Item = RoleId> + use<'_> {
        self.0.get(group).into_iter().flat_map(MappedRoles::as_slice).filter_map(
            |role| match role {
                RoleReference::Id(id) => Some(*id),
                RoleReference::Name(_) => None,
            },
        )
    }

    pub fn roles(&self) -> impl Iterator<Item = RoleId> {
        self.groups().flat_map(|group| self.roles_of(group))
    }

    /// Replaces the roles of one group. An empty list removes the group.
    pub fn set(&mut self, group: &str, roles: impl IntoIterator<Item = RoleId>) {
        match roles.into_iter().map(RoleReference::Id).collect::<Vec<_>>() {
            none if none.is_empty() => self.0.remove(group),
            roles => self.0.insert(group.to_owned(), MappedRoles::Several(roles)),
        };
    }

    /// Replaces each name by its role's id. Fails if a role is not among `roles`.
    pub fn resolve(&mut self, roles: &[Role]) -> Result<(), String> {
        for (group, mapped) in &mut self.0 {
            let references = match mapped {
                MappedRoles::One(role) => std::slice::from_mut(role),
                MappedRoles::Several(roles) => roles,
            };
            for reference in references {
                let (found, shown) = match &*reference {
                    RoleReference::Id(id) => {
                        (roles.iter().find(|it| it.id == *id), id.0.to_string())
                    }
                    RoleReference::Name(name) => {
                        (roles.iter().find(|it| it.spec.name == *name), name.to_string())
                    }
                };
                let unknown =
                    || format!("maps {group} to {shown}, which is not a role of this issuer");
                *reference = RoleReference::Id(found.ok_or_else(unknown)?.id);
            }
        }
        Ok(())
    }
}

/// A SCIM group that some trusted issuer's `group_roles` names.
#[derive(Debug, Clone, Serialize)]
pub struct MappedScimGroup {
    pub id: ScimGroupId,
    pub name: Name,
    pub external_id: Option<ExternalId>,
}

/// The roles that a user's groups give them. A claimed group counts only for the issuer that claimed
/// it. `scim_groups` must be sorted by id.
pub fn roles_of(
    user: &User,
    trusted_issuers: &[TrustedIssuer],
    scim_groups: &[MappedScimGroup],
) -> Vec<RoleId> {
    let find = |id| scim_groups.get(scim_groups.binary_search_by_key(id, |it| it.id).ok()?);
    let synced: Vec<&str> = (user.provisioning.scim_group_ids.iter().filter_map(find))
        .flat_map(|group| [Some(&*group.name), group.external_id.as_deref()])
        .flatten()
        .collect();
    let mut roles = BTreeSet::new();
    for trusted in trusted_issuers.iter().filter(|it| !it.spec.group_roles.is_empty()) {
        let claim = user.provisioning.claimed_groups.by(trusted.id);
        let claimed = claim.into_iter().flat_map(|it| it.names.iter().map(String::as_str));
        for group in claimed.chain(synced.iter().copied()) {
            roles.extend(trusted.spec.group_roles.roles_of(group).map(|id| id.0));
        }
    }
    roles.into_iter().map(RoleId).collect()
}

/// The scopes that a user may use and delegate: their own and their roles'.
#[derive(Debug, Clone)]
pub struct UserScopes {
    pub scopes: Scopes,
    is_managed_by_provider: bool,
}

impl UserScopes {
    pub fn new<'a>(user: &'a User, roles: impl IntoIterator<Item = &'a Role>) -> Self {
        let from_roles = roles.into_iter().flat_map(|role| role.spec.scopes.iter());
        Self {
            scopes: user.spec.scopes.iter().chain(from_roles).cloned().collect(),
            is_managed_by_provider: user.provisioning.managed_by_provider,
        }
    }

    pub fn contains(&self, scope: &str) -> bool {
        self.scopes.contains(scope)
    }

    /// Whether a scope of a trusted issuer's token may pass. A user who is kept by hand and has no
    /// scopes leaves that to the provider.
    pub fn allows_from_provider(&self, scope: &str) -> bool {
        self.contains(scope) || (self.scopes.is_empty() && !self.is_managed_by_provider)
    }
}
