//! The client credentials grant (RFC 6749 §4.4).

use super::client::{Credentials, prove_agent};
use super::{Ask, Call, Issued, TokenError, issue};
use crate::domain::agent::Grant;
use crate::service::directory;

pub async fn grant(
    call: Call<'_>,
    credentials: &Credentials,
    ask: Ask,
) -> Result<Issued, TokenError> {
    let view = directory::look(call.app, call.issuer, credentials.watched(call.issuer)).await?;
    let proven = prove_agent(&call, &view, credentials, Some(Grant::ClientCredentials)).await?;
    issue(&view, proven, Grant::ClientCredentials, ask).await
}
