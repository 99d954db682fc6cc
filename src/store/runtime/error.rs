//! Classifies Postgres errors as conflicts, temporary failures or unexpected errors.

use std::borrow::Cow;

pub(in crate::store) const READ_ONLY: &str = "25006";

pub type Result<T> = std::result::Result<T, StoreError>;

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    /// The write violated a constraint. The message is suitable for the API's caller.
    #[error("{0}")]
    Conflict(&'static str),
    /// A temporary failure: the same request may succeed later.
    #[error("Postgres is unavailable: {0}")]
    Unavailable(sqlx::Error),
    #[error(transparent)]
    Other(sqlx::Error),
}

impl From<sqlx::Error> for StoreError {
    fn from(error: sqlx::Error) -> Self {
        use sqlx::Error::*;
        match &error {
            Database(cause) => match cause.constraint().and_then(conflict_message) {
                Some(message) => Self::Conflict(message),
                None if cause.code().is_some_and(|code| is_transient(&code)) => {
                    Self::Unavailable(error)
                }
                None => Self::Other(error),
            },
            Io(_) | Tls(_) | Protocol(_) | PoolTimedOut | PoolClosed | BeginFailed => {
                Self::Unavailable(error)
            }
            _ => Self::Other(error),
        }
    }
}

/// Whether the SQLSTATE is a temporary failure: a lost connection, failed login, missing database,
/// deadlock, exhausted resource, lock timeout, shutdown, or a standby that is not yet promoted.
fn is_transient(sqlstate: &str) -> bool {
    ["08", "28", "3D", "40", "53", "55", "57", READ_ONLY]
        .iter()
        .any(|class| sqlstate.starts_with(class))
}

pub(in crate::store) fn sqlstate(error: &sqlx::Error) -> Option<Cow<'_, str>> {
    error.as_database_error()?.code()
}

/// Words an error for an operator. sqlx's `Display` adds a line number in Postgres's source, and
/// shows a certificate's faults as Rust values.
pub fn describe(error: &sqlx::Error) -> String {
    let text = match error {
        sqlx::Error::Database(cause) => return cause.message().into(),
        sqlx::Error::Io(cause) => cause.to_string(),
        other => other.to_string(),
    };
    let fault = CERTIFICATE_FAULTS.iter().find(|(name, _)| text.contains(name));
    fault.map_or(text, |(_, advice)| advice.to_string())
}

const CERTIFICATE_FAULTS: [(&str, &str); 4] = [
    (
        "UnsupportedCertVersion",
        "a certificate is X.509 version 1; reissue it as version 3, by giving `openssl x509 -req` \
         an `-extfile` with subjectAltName=DNS:HOST",
    ),
    (
        "CaUsedAsEndEntity",
        "the server's certificate is a CA's; reissue it with basicConstraints=CA:FALSE and \
         subjectAltName=DNS:HOST",
    ),
    ("UnknownIssuer", "the server's certificate is from an unknown CA; name it in `sslrootcert`"),
    (
        "not valid for any names",
        "the server's certificate has no subjectAltName; reissue it with subjectAltName=DNS:HOST, \
         or use sslmode=verify-ca",
    ),
];

fn conflict_message(constraint: &str) -> Option<&'static str> {
    Some(match constraint {
        "issuers_slug_unique" => "that slug is already taken; a slug is never used twice",
        "roles_name_unique" => "a role with that name already exists",
        "resources_identifier_unique" => "a resource with that identifier already exists",
        "users_username_unique" => "a user with that username already exists",
        "agents_address_unique" => "an agent with that address is already registered",
        "agents_role_exists" => "agents still have this role; give them another first",
        "agents_owner_exists" => "the owner was deleted in the meantime",
        "verifiers_lookup_unique" => "that key or wallet is already registered to an agent",
        "groups_name_unique" => "a group with that name already exists in the organization",
        "scim_groups_name_unique" => "a group with that displayName already exists",
        "memberships_member_unique" => "that user or agent is already a member",
        "passkeys_credential_unique" => "that passkey is already enrolled",
        "capabilities_name_unique" => "a capability with that name already exists",
        "hosts_key_unique" | "hosts_url_unique" => "another host has that key",
        "hosts_user_exists" => "the user was deleted in the meantime",
        "trusted_issuers_unique" => "that issuer is already trusted",
        "user_links_subject_unique" => "that subject is already linked to a user",

        "approvals_user_code_unique" | "agents_client_url_unique" => {
            "two requests collided; try again"
        }
        _ => return None,
    })
}
