//! The button with which a person shows that they, and not an agent, are at the keyboard.

use serde::Deserialize;
use serde_json::Value;

use super::session::path;
use super::view::Form;
use crate::domain::claims::AuthMethod;
use crate::domain::id::TrustedIssuerId;
use crate::service::Result;
use crate::service::sign_in::passkeys::Assertion;
use crate::service::sign_in::{Person, provider};
use crate::store::Db;

/// What that button adds to its form.
#[derive(Deserialize)]
pub struct Confirmation {
    pub passkey: Option<Assertion>,
    pub provider: Option<TrustedIssuerId>,
}

/// Posts `sends` to `route`, confirmed in the way in which the person signed in.
pub async fn form(
    person: &Person,
    db: &mut Db,
    route: &str,
    verb: &str,
    mut sends: Value,
) -> Result<Form> {
    let provider = match person.sign_in.method {
        AuthMethod::Webauthn => None,
        _ => provider::of_user(db, person).await?,
    };
    let action = path(person, route);
    let form = match provider {
        Some(provider) => {
            sends["provider"] = provider.id.to_string().into();
            Form::new("POST", action, format!("{verb} and confirm at {}", provider.label()))
        }
        None => Form::new("POST", action, format!("{verb} with passkey"))
            .with_passkey("get", path(person, &format!("{route}/challenge"))),
    };
    Ok(form.sends(sends))
}
