//! The introspection and revocation endpoints.

use axum::Json;
use axum::response::{IntoResponse, Response};
use serde::{Deserialize, Serialize};
use serde_json::json;
use utoipa::ToSchema;
use uuid::Uuid;

use super::request::Posted;
use crate::domain::agent::AgentStatus;
use crate::domain::claims::Claims;
use crate::http::Result;
use crate::service::tokens::introspection::{self, Live};
use crate::service::tokens::revocation;

#[derive(Deserialize, ToSchema)]
pub struct TokenForm {
    #[schema(required)]
    token: Option<String>,
}

pub async fn introspect(posted: Posted) -> Result<Response> {
    let (TokenForm { token }, credentials) = (posted.parse()?, posted.credentials()?);
    Ok(
        match introspection::introspect(posted.call(), credentials.as_ref(), token.as_deref())
            .await?
        {
            Ok(live) => active(live),
            Err(reason) => Json(json!({"active": false, "reason": reason})).into_response(),
        },
    )
}

pub async fn revoke(posted: Posted) -> Result<()> {
    let (TokenForm { token }, credentials) = (posted.parse()?, posted.credentials()?);
    Ok(revocation::revoke(posted.call(), credentials.as_ref(), token.as_deref()).await?)
}

/// The token's claims with the scopes that are left, and AID's fields about the agent as it is now.
#[derive(Serialize)]
struct Active<'a> {
    active: bool,
    token_type: &'static str,
    #[serde(flatten)]
    claims: Claims,
    agent_id: Uuid,
    agent_name: &'a str,
    agent_address: Option<&'a str>,
    agent_role: Option<&'a str>,
    agent_status: AgentStatus,
    sponsor: &'a str,
}

fn active(Live { claims, scopes, agent, tenant }: Live) -> Response {
    let agent = &agent.agent;
    Json(Active {
        active: true,
        token_type: "Bearer",
        claims: Claims { scope: scopes.joined(), ..claims },
        agent_id: agent.id.0,
        agent_name: &agent.spec.name,
        agent_address: agent.spec.address.as_deref(),
        agent_role: tenant.role(agent.spec.role_id).map(|role| &*role.spec.name),
        agent_status: agent.state.status,
        sponsor: &agent.sponsor,
    })
    .into_response()
}
