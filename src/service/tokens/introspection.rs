//! Token introspection (RFC 7662).

use super::client::{Credentials, no_credentials};
use super::inspector::Inspector;
use super::judgement::{Inactive, Verdict, judge};
use super::{Call, TokenError, presented};
use crate::domain::Invalid;
use crate::domain::permission::Access;
use crate::service::Error;
use crate::service::limits::{self, Anonymous};

pub async fn introspect(
    call: Call<'_>,
    credentials: Option<&Credentials>,
    token: Option<&str>,
) -> Result<Verdict, TokenError> {
    let (view, claims) = presented::open(&call, credentials, token.unwrap_or_default()).await?;
    let inspector = match credentials {
        Some(sent) => Some(Inspector::authenticate(&call, &view, sent, Access::Read).await?),
        None if view.tenant.settings().insecure_open_introspection => {
            limits::charge_address(
                call.app,
                Some(&view.tenant),
                call.from,
                Anonymous::Introspection,
            )?;
            None
        }
        None => return Err(call.failed(&view, no_credentials())),
    };
    token.ok_or_else(|| Error::from(Invalid::required("token")))?;

    let Some(claims) = claims else { return Ok(Err(Inactive::Invalid)) };
    let at = match inspector {
        Some(Inspector::Resource(resource)) => Some(&*resource.spec.identifier),
        Some(inspector) if !inspector.owns(&claims) => return Ok(Err(Inactive::Invalid)),
        _ => None,
    };
    Ok(judge(&view, claims, at).await?)
}
