//! The endpoints at which a trusted provider signs a person out.

use axum::body::Body;
use axum::extract::{FromRequest, Request};
use serde::Deserialize;
use utoipa::ToSchema;

use super::parse_form;
use crate::domain::Fields;
use crate::domain::oauth::logout::SubjectIdentifier;
use crate::http::common::auth::Authorization;
use crate::http::common::extract::read_body;
use crate::http::common::problem::{Problem, Result};
use crate::http::common::reply::{NoContent, WithStatus};
use crate::service::Error;
use crate::service::people::provider_logout;
use crate::service::people::sign_in::BrowserRequest;

#[derive(Deserialize, ToSchema)]
pub struct GlobalRevocation {
    /// Earlier drafts call it `subject`.
    #[serde(alias = "subject")]
    sub_id: SubjectIdentifier,
}

pub async fn revoke_all(context: BrowserRequest, request: Request) -> Result<NoContent> {
    let revoke = async {
        let Some(Authorization::Bearer(jwt)) = Authorization::from_headers(request.headers())?
        else {
            return Err(
                Error::Unauthenticated("send the provider's JWT as a bearer token".into()).into()
            );
        };
        let caller = provider_logout::authenticate_revocation(&context, &jwt).await?;
        let GlobalRevocation { sub_id } =
            Fields::from_request(request, &context.app).await?.parse()?;
        Ok::<_, Problem>(provider_logout::revoke_tokens(caller, &sub_id).await?)
    };
    revoke.await.map(|()| NoContent).map_err(|problem| match problem.status().as_u16() {
        401 => problem.code("invalid_token"),
        _ => problem,
    })
}

#[derive(Deserialize, ToSchema)]
pub struct LogoutForm {
    logout_token: String,
}

pub async fn backchannel(
    context: BrowserRequest,
    body: Body,
) -> Result<WithStatus<200, NoContent>> {
    let LogoutForm { logout_token } = parse_form(&read_body(body).await?)?.parse()?;
    match provider_logout::log_out(&context, &logout_token).await {
        // Back-Channel Logout §2.8 has only the status 400 for a refusal.
        Err(Error::Unauthenticated(why)) => {
            Err(Error::invalid("logout_token", format!("is refused: {why}")).into())
        }
        outcome => Ok(outcome.map(|()| WithStatus(NoContent))?),
    }
}
