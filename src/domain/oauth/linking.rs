//! When a trusted issuer's subject may be linked to a user by email address.

use serde_json::{Map, Value};

use super::trusted_issuer::{TrustedIssuer, UserLink};
use crate::domain::common::text::{FreeObject, Name};
use crate::domain::people::user::User;

/// The claims that say whether an address is verified. Entra sends `xms_edov`, "email domain owner
/// verified", instead of the standard one.
pub const VERIFICATION_CLAIMS: [&str; 2] = ["email_verified", "xms_edov"];

#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub enum NotLinked {
    #[error("the sub claim is missing, or is not one line of at most 256 characters")]
    NoSubject,
    #[error("the email claim is missing, or is not an ASCII address")]
    NoEmail,
    #[error("the email_verified claim is missing")]
    VerificationMissing,
    #[error("the {0} claim is not true")]
    Unverified(&'static str),
    #[error("the email is not in the trusted issuer's email_domains")]
    DomainNotListed,
    #[error("the hd claim does not show that the company manages this Google account")]
    UnmanagedGoogleAccount,
    #[error("no user has that email as their username")]
    NoUser,
    #[error("several users have that email")]
    SharedEmail,
    #[error("a user has that email, but not as their username or primary email")]
    SecondaryEmail,
    #[error("the user is an administrator, and must be linked explicitly")]
    Administrator,
    #[error("the user is already linked to another subject of this trusted issuer")]
    LinkedToAnotherSubject,
    #[error("the email_verified claim is missing, and the user already has a link or a passkey")]
    HasOtherSignIn,
}

impl NotLinked {
    /// The end of a message for the caller. Empty if the reason would tell them about a user.
    pub fn public_suffix(&self) -> String {
        use NotLinked::*;
        match self {
            NoSubject
            | NoEmail
            | VerificationMissing
            | Unverified(_)
            | DomainNotListed
            | UnmanagedGoogleAccount => format!(" ({self})"),
            NoUser
            | SharedEmail
            | SecondaryEmail
            | Administrator
            | LinkedToAnotherSubject
            | HasOtherSignIn => String::new(),
        }
    }
}

/// The `sub` claim exactly as it was sent: trimming it could turn one subject into another.
pub fn subject_of(claims: &Map<String, Value>) -> Option<Name> {
    let subject = claims.get("sub")?.as_str()?;
    Name::try_from(subject.to_owned()).ok().map(|_| Name::trusted(subject))
}

/// An address in a domain that the issuer is trusted for.
#[derive(Debug, PartialEq)]
pub struct AssertedEmail<'a> {
    pub address: &'a str,
    /// False if it is accepted only because of `trust_email`.
    is_verified: bool,
}

pub fn asserted_email<'a>(
    trusted: &TrustedIssuer,
    claims: &'a Map<String, Value>,
) -> Result<AssertedEmail<'a>, NotLinked> {
    // Folding case outside ASCII, or trimming spaces, can turn one person's address into another's.
    let address =
        email_of(claims).filter(|email| email.bytes().all(|byte| byte.is_ascii_graphic()));
    let address = address.ok_or(NotLinked::NoEmail)?;
    let (_, domain) = address.split_once('@').ok_or(NotLinked::NoEmail)?;
    let is_listed = |domain: &str| {
        trusted.spec.email_domains.iter().any(|own| own.eq_ignore_ascii_case(domain))
    };
    if !is_listed(domain) {
        return Err(NotLinked::DomainNotListed);
    }
    let mut is_verified = false;
    for name in VERIFICATION_CLAIMS {
        match claims.get(name) {
            None => {}
            Some(flag) if is_true(name, flag) => is_verified = true,
            Some(_) => return Err(NotLinked::Unverified(name)),
        }
    }
    if !is_verified && !trusted.spec.trust_email {
        return Err(NotLinked::VerificationMissing);
    }
    // Anyone who once had access to an address can keep a personal Google account under it. Only
    // the `hd` claim shows that the company manages the account.
    let is_managed = !trusted.is_google()
        || domain.eq_ignore_ascii_case("gmail.com")
        || claims.get("hd").and_then(Value::as_str).is_some_and(is_listed);
    if !is_managed {
        return Err(NotLinked::UnmanagedGoogleAccount);
    }
    Ok(AssertedEmail { address, is_verified })
}

fn email_of(claims: &Map<String, Value>) -> Option<&str> {
    claims.get("email")?.as_str().filter(|email| !email.is_empty())
}

/// Some providers send a flag as a string, and Entra as `"1"`. Any other value is a denial.
fn is_true(claim: &str, flag: &Value) -> bool {
    flag == true
        || flag.as_str().is_some_and(|text| {
            text.eq_ignore_ascii_case("true") || (claim == "xms_edov" && text == "1")
        })
}

/// Whether the address may link a new subject to `user`, who already has `links`.
pub fn may_link_by_email(
    trusted: &TrustedIssuer,
    email: &AssertedEmail<'_>,
    user: &User,
    links: &[UserLink],
    has_passkey: bool,
) -> Result<(), NotLinked> {
    if user.is_administrator() {
        return Err(NotLinked::Administrator);
    }
    // Otherwise a later owner of the address could take over the user.
    if links.iter().any(|link| link.trusted_issuer_id == trusted.id) {
        return Err(NotLinked::LinkedToAnotherSubject);
    }
    if !email.is_verified && (has_passkey || !links.is_empty()) {
        return Err(NotLinked::HasOtherSignIn);
    }
    Ok(())
}

/// Many providers give the email, or whether it is verified, only in userinfo.
pub fn needs_userinfo(trusted: &TrustedIssuer, id_token: &Map<String, Value>) -> bool {
    let is_complete = email_of(id_token).is_some()
        && VERIFICATION_CLAIMS.iter().any(|&name| id_token.contains_key(name));
    !is_complete && !trusted.spec.email_domains.is_empty()
}

/// The profile of a user whom a sign-in creates, from the standard claims.
pub fn profile_from(claims: &Map<String, Value>) -> FreeObject {
    let names =
        [("given_name", "first_name"), ("family_name", "last_name"), ("name", "display_name")];
    let member = |(claim, key): (&str, &str)| {
        let name = Name::try_from(claims.get(claim)?.as_str()?.to_owned()).ok()?;
        Some((key.to_owned(), Value::from(&*name)))
    };
    FreeObject::try_from(Map::from_iter(names.into_iter().filter_map(member))).unwrap_or_default()
}

/// Merges userinfo into the ID token's claims, which take precedence. A source's word on
/// verification counts only for the address that it gave itself.
pub fn merge_userinfo(
    mut id_token: Map<String, Value>,
    mut userinfo: Map<String, Value>,
) -> Map<String, Value> {
    let email = |claims: &Map<String, Value>| email_of(claims).map(str::to_ascii_lowercase);
    let address = email(&id_token).or_else(|| email(&userinfo));
    for claims in [&mut id_token, &mut userinfo] {
        if email(claims) != address {
            claims.remove("email");
            // A denial is kept, so that `trust_email` cannot override it.
            claims.retain(|name, flag| {
                !VERIFICATION_CLAIMS.contains(&name.as_str()) || !is_true(name, flag)
            });
        }
    }
    userinfo.extend(id_token);
    userinfo
}
