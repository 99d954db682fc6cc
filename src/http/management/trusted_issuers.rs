//! `…/trusted-issuers`

use super::paths::issuer_routes;
use super::records::{get, list};
use crate::domain::Fields;
use crate::domain::common::id::TrustedIssuerId;
use crate::domain::oauth::trusted_issuer::{TrustedIssuer, TrustedIssuerSpec};
use crate::http::common::extract::Id;
use crate::http::common::openapi::{Api, doc};
use crate::http::common::problem::Result;
use crate::http::common::reply::{self, Created, Data, NoContent};
use crate::service::IssuerAdmin;
use crate::service::oauth::trusted_issuers::{self, ClientSecret};

pub fn api() -> Api {
    let write = |summary| doc(summary).body::<TrustedIssuerSpec>().body::<ClientSecret>();
    issuer_routes("/trusted-issuers", "Trusted issuers")
        .get("", list::<TrustedIssuer>, doc("List trusted issuers"))
        .post("", create, write("Trust an issuer"))
        .get("/{trusted_issuer}", get::<TrustedIssuer>, doc("Get a trusted issuer"))
        .patch("/{trusted_issuer}", update, write("Change a trusted issuer"))
        .delete("/{trusted_issuer}", delete, doc("Stop trusting an issuer"))
}

async fn create(admin: IssuerAdmin, fields: Fields) -> Result<Created<TrustedIssuer>> {
    let fields = fields.resolve_alias("jwks_url", "jwks_uri");
    let trusted = trusted_issuers::create(&admin, &fields).await?;
    report_ignored_fields(&fields, &trusted);
    reply::created(trusted.timestamps, trusted)
}

async fn update(
    admin: IssuerAdmin,
    Id(id): Id<TrustedIssuerId>,
    fields: Fields,
) -> Result<Data<TrustedIssuer>> {
    let fields = fields.resolve_alias("jwks_url", "jwks_uri");
    let trusted = trusted_issuers::update(&admin, id, &fields).await?;
    report_ignored_fields(&fields, &trusted);
    reply::item(trusted.timestamps, trusted)
}

async fn delete(admin: IssuerAdmin, Id(id): Id<TrustedIssuerId>) -> Result<NoContent> {
    trusted_issuers::delete(&admin, id).await?;
    Ok(NoContent)
}

fn report_ignored_fields(fields: &Fields, trusted: &TrustedIssuer) {
    if trusted.spec.client_id.is_none() {
        fields.report_ignored("client_secret");
        if trusted.spec.create_users {
            fields.report_ignored("create_users");
        }
    }
}
