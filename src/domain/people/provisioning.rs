//! What a company's identity provider has said about a user, by SCIM or in its tokens.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use utoipa::ToSchema;

use crate::domain::Timestamp;
use crate::domain::common::id::{ScimGroupId, TrustedIssuerId};
use crate::domain::common::jose::LEEWAY;
use crate::domain::common::text::{ExternalId, FreeObject};

#[derive(Debug, Clone, Default, PartialEq, Serialize, ToSchema)]
pub struct Provisioning {
    /// Whether a provider created the user, synced them or named their groups. Such a user has only
    /// their own scopes and their roles', even if that is none.
    pub managed_by_provider: bool,
    /// The provider's id for the user, from SCIM.
    pub external_id: Option<ExternalId>,
    /// The SCIM attributes that no other field holds.
    #[serde(skip)]
    pub scim_attributes: FreeObject,
    /// The `status_at` of a suspension that a sync made, and may therefore lift.
    #[serde(skip)]
    pub suspended_by_sync_at: Option<Timestamp>,
    #[serde(skip)]
    pub scim_group_ids: Vec<ScimGroupId>,
    /// When the user last left a SCIM group. Tokens from before then add no groups.
    #[serde(skip)]
    pub left_group_at: Option<Timestamp>,
    #[serde(skip)]
    pub claimed_groups: ClaimedGroups,
    /// The last verified address in a provider's token that was not the username.
    #[serde(skip)]
    pub claimed_email: Option<String>,
}

/// The groups that each trusted issuer's newest token named.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct ClaimedGroups(pub Vec<GroupsClaim>);

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct GroupsClaim {
    pub trusted_issuer: TrustedIssuerId,
    pub names: BTreeSet<String>,
    issued_at: Timestamp,
    /// The kinds of token that have had the claim. Providers leave it out if it is empty, but many
    /// never put it into their access tokens.
    seen_in: BTreeSet<ProviderToken>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ProviderToken {
    IdToken,
    AccessToken,
    IdJag,
}

impl ClaimedGroups {
    pub fn by(&self, trusted: TrustedIssuerId) -> Option<&GroupsClaim> {
        self.0.iter().find(|claim| claim.trusted_issuer == trusted)
    }

    pub fn forget(&mut self, trusted: TrustedIssuerId) {
        self.0.retain(|claim| claim.trusted_issuer != trusted);
    }
}

impl Provisioning {
    /// Takes the `groups` claim of a verified token, unless a newer token has been seen.
    pub fn apply_groups_claim(
        &mut self,
        trusted_issuer: TrustedIssuerId,
        kind: ProviderToken,
        claims: &Map<String, Value>,
    ) {
        let known = self.claimed_groups.by(trusted_issuer);
        let iat = claims.get("iat").and_then(Value::as_f64);
        let iat = iat.map(|seconds| Timestamp::from_seconds(seconds as i64));
        let issued_at = iat.or(known.map(|it| it.issued_at)).unwrap_or(Timestamp::from_seconds(0));
        let mut seen_in = known.map(|it| it.seen_in.clone()).unwrap_or_default();
        let sent = group_names(claims);
        if known.is_some_and(|it| issued_at < it.issued_at)
            || (sent.is_none() && !seen_in.contains(&kind))
        {
            return;
        }
        seen_in.insert(kind);
        let mut names = sent.unwrap_or_default();
        // A token that may be older than what is known can only take groups away. The provider's
        // clock may be ahead.
        if (iat.is_none() && known.is_some())
            || self.left_group_at.is_some_and(|left_at| issued_at <= left_at + LEEWAY)
        {
            names.retain(|name| known.is_some_and(|it| it.names.contains(name)));
        }
        let claim = GroupsClaim { trusted_issuer, names, issued_at, seen_in };
        match self.claimed_groups.0.iter_mut().find(|it| it.trusted_issuer == trusted_issuer) {
            Some(known) => *known = claim,
            None => self.claimed_groups.0.push(claim),
        }
        self.managed_by_provider = true;
    }

    /// The user's primary SCIM email, or their only one.
    pub fn email(&self) -> Option<String> {
        let attributes = self.scim_attributes.parse();
        let email = match attributes.get("emails")?.as_array()?.as_slice() {
            [only] => only,
            several => several.iter().find(|email| email["primary"] == true)?,
        };
        email["value"].as_str().map(String::from)
    }

    /// Every address that a provider has given for the user.
    pub fn known_emails(&self) -> Vec<String> {
        let attributes = self.scim_attributes.parse();
        let synced = attributes.get("emails").and_then(Value::as_array).into_iter().flatten();
        let synced = synced.filter_map(|email| email["value"].as_str());
        synced.chain(self.claimed_email.as_deref()).map(String::from).collect()
    }
}

/// `None` if there is no claim. Some providers send a single group as a string.
fn group_names(claims: &Map<String, Value>) -> Option<BTreeSet<String>> {
    let values = match claims.get("groups")? {
        Value::Array(values) => values.as_slice(),
        single => std::slice::from_ref(single),
    };
    let names = values.iter().filter_map(Value::as_str);
    Some(
        names
            .filter(|name| ExternalId::try_from(name.to_string()).is_ok())
            .map(String::from)
            .collect(),
    )
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::json;
    use uuid::Uuid;

    use super::ProviderToken::*;
    use super::*;
    use crate::domain::samples::seeded_config;

    const PROVIDER: TrustedIssuerId = TrustedIssuerId(Uuid::nil());

    fn present(user: &mut Provisioning, kind: ProviderToken, claims: Value) -> Vec<String> {
        user.apply_groups_claim(PROVIDER, kind, claims.as_object().unwrap());
        user.claimed_groups.by(PROVIDER).into_iter().flat_map(|it| it.names.clone()).collect()
    }

    #[test]
    fn a_missing_claim_means_no_groups_only_in_a_kind_of_token_that_has_had_one() {
        let user = &mut Provisioning::default();
        present(user, IdToken, json!({"iat": 1}));
        assert!(!user.managed_by_provider);
        assert_eq!(present(user, IdToken, json!({"iat": 2, "groups": "support"})), ["support"]);
        assert_eq!(present(user, AccessToken, json!({"iat": 3})), ["support"]);
        assert!(present(user, IdToken, json!({"iat": 4})).is_empty());
        assert!(user.managed_by_provider);
    }

    #[test]
    fn a_token_from_before_a_group_was_left_adds_none() {
        let left_group_at = Some(Timestamp::from_seconds(5));
        let user = &mut Provisioning { left_group_at, ..Default::default() };
        assert!(present(user, AccessToken, json!({"iat": 35, "groups": ["support"]})).is_empty());
        assert_eq!(
            present(user, AccessToken, json!({"iat": 36, "groups": ["support"]})),
            ["support"]
        );
    }

    #[test]
    fn a_token_without_a_date_brings_no_group_back() {
        let user = &mut Provisioning::default();
        assert_eq!(present(user, AccessToken, json!({"groups": ["support"]})), ["support"]);
        assert!(present(user, IdToken, json!({"iat": 2, "groups": []})).is_empty());
        assert!(present(user, AccessToken, json!({"groups": ["support"]})).is_empty());
    }

    proptest! {
        #![proptest_config(seeded_config())]

        #[test]
        fn the_newest_token_decides_in_whatever_order_they_come(times in Just(vec![1, 2, 3, 4, 5]).prop_shuffle()) {
            let (user, mut groups) = (&mut Provisioning::default(), Vec::new());
            for iat in times {
                groups = present(user, AccessToken, json!({"iat": iat, "groups": [format!("g{iat}")]}));
            }
            prop_assert_eq!(groups, ["g5"]);
        }
    }
}
