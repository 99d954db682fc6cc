//! Typed ids: a UUID in the database, a prefix and 32 hex digits everywhere else.

use std::fmt;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use uuid::Uuid;

use super::text::schema;

macro_rules! ids {
    ($($name:ident = $prefix:literal),+ $(,)?) => {$(
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
        pub struct $name(pub Uuid);

        impl $name {
            pub fn parse(text: &str) -> Option<Self> {
                parse_hex(text.strip_prefix($prefix)?).map(Self)
            }
        }

        impl From<Uuid> for $name {
            fn from(uuid: Uuid) -> Self {
                Self(uuid)
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, concat!($prefix, "{}"), self.0.simple())
            }
        }

        impl Serialize for $name {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                Self::parse(&String::deserialize(deserializer)?).ok_or_else(|| {
                    de::Error::custom(concat!("must be `", $prefix, "` and 32 hex digits"))
                })
            }
        }

        schema!($name, String, pattern(Some(concat!("^", $prefix, "[0-9a-f]{32}$"))));
    )+};
}

ids! {
    AccountId = "acc_",
    AgentActionId = "act_",
    AgentId = "agt_",
    AnomalyId = "anm_",
    ApplicationId = "app_",
    ApprovalId = "apr_",
    AuthorizationId = "azn_",
    CapabilityId = "cap_",
    DelegationId = "dlg_",
    DeliveryId = "dlv_",
    EventId = "evt_",
    GroupId = "grp_",
    HostId = "hst_",
    IssuerId = "i_",
    KeyId = "key_",
    LinkId = "lnk_",
    MembershipId = "mem_",
    OrganizationId = "org_",
    PasskeyId = "pk_",
    ResourceId = "res_",
    ScimGroupId = "sgr_",
    SigningKeyId = "sig_",
    TrustedIssuerId = "ti_",
    UserId = "usr_",
    VerifierId = "ver_",
    WebhookId = "wh_",
}

/// Accepts only 32 lower-case hex digits, so that ids are equal exactly when their strings are.
fn parse_hex(digits: &str) -> Option<Uuid> {
    let is_digit = |byte: u8| matches!(byte, b'0'..=b'9' | b'a'..=b'f');
    if digits.len() != 32 || !digits.bytes().all(is_digit) {
        return None;
    }
    Uuid::try_parse(digits).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_id_has_one_spelling() {
        let id = AgentId(Uuid::from_u128(0xabc));
        assert_eq!(id.to_string(), "agt_00000000000000000000000000000abc");
        assert_eq!(AgentId::parse(&id.to_string()), Some(id));
        assert_eq!(AgentId::parse("agt_00000000000000000000000000000ABC"), None);
        assert_eq!(AgentId::parse(&format!("agt_{}", id.0.hyphenated())), None);
        assert_eq!(UserId::parse(&id.to_string()), None);
    }
}
