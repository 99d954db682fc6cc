//! The client credentials grant (RFC 6749 §4.4).

use super::client::{Credentials, prove_agent};
use super::minting::Minting;
use super::{Ask, Call, Issued, TokenError};
use crate::domain::agent::Grant;

pub async fn grant(
    call: Call<'_>,
    credentials: &Credentials,
    ask: Ask,
) -> Result<Issued, TokenError> {
    let (view, grant) = (&credentials.look(&call).await?, Grant::ClientCredentials);
    let claimant = prove_agent(&call, view, credentials, Some(grant)).await?;
    Minting { view, claimant, grant, ask }.for_itself().await
}
