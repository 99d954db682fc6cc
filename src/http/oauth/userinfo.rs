//! The userinfo endpoint (OpenID Connect Core §5.3).

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use serde_json::Value;

use crate::http::auth::TokenUse;
use crate::http::extract::{Context, IssuerName};
use crate::http::{Problem, Result};
use crate::service::tokens::judgement::Live;
use crate::service::tokens::{access, person};
use crate::service::{App, directory};

pub async fn userinfo(
    State(app): State<App>,
    IssuerName(name): IssuerName,
    context: Context,
    sent: TokenUse,
) -> Result<Json<Value>> {
    let call = context.call(&app, directory::issuer_id(&app, &name).await?);
    match access::check(&call, &sent.presented(), None).await?? {
        Live { user: Some(user), agent: None, scopes, claims, .. } if scopes.contains("openid") => {
            Ok(Json(person::profile(&user, &scopes, claims.trust_score)))
        }
        _ => Err(Problem::new(
            StatusCode::FORBIDDEN,
            "this needs a person's own token with the scope openid",
        )
        .code("insufficient_scope")),
    }
}
