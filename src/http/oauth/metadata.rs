//! The shapes of the discovery documents.

use serde::Serialize;
use utoipa::ToSchema;

use crate::domain::common::scope::Scopes;
use crate::domain::common::text::FreeObject;
use crate::domain::oauth::grant_type::Grant;
use crate::domain::oauth::signing_key::Algorithm;

/// RFC 8414 §2 and OpenID Connect Discovery §3.
#[derive(Serialize, ToSchema)]
pub struct ServerMetadata {
    pub issuer: String,
    pub authorization_endpoint: String,
    pub token_endpoint: String,
    pub introspection_endpoint: String,
    pub revocation_endpoint: String,
    pub global_token_revocation_endpoint: String,
    pub global_token_revocation_endpoint_auth_methods_supported: Vec<&'static str>,
    pub device_authorization_endpoint: String,
    pub userinfo_endpoint: String,
    pub jwks_uri: String,
    pub scopes_supported: Vec<String>,
    pub grant_types_supported: Vec<Grant>,
    pub authorization_grant_profiles_supported: Vec<&'static str>,
    pub response_types_supported: Vec<&'static str>,
    pub response_modes_supported: Vec<&'static str>,
    pub code_challenge_methods_supported: Vec<&'static str>,
    pub authorization_response_iss_parameter_supported: bool,
    pub request_uri_parameter_supported: bool,
    pub subject_types_supported: Vec<&'static str>,
    pub id_token_signing_alg_values_supported: Vec<Algorithm>,
    pub token_endpoint_auth_methods_supported: Vec<&'static str>,
    pub token_endpoint_auth_signing_alg_values_supported: Vec<&'static str>,
    pub introspection_endpoint_auth_methods_supported: Vec<&'static str>,
    pub introspection_endpoint_auth_signing_alg_values_supported: Vec<&'static str>,
    pub revocation_endpoint_auth_methods_supported: Vec<&'static str>,
    pub revocation_endpoint_auth_signing_alg_values_supported: Vec<&'static str>,
    pub dpop_signing_alg_values_supported: Vec<&'static str>,
    pub claims_supported: Vec<&'static str>,
    pub client_id_metadata_document_supported: bool,
    pub management_audience: String,
    pub aid_grant: AidMetadata,
    /// Present only if client registration is open.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub registration_endpoint: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub struct AidMetadata {
    pub aid_version: &'static str,
    pub registration_endpoint: String,
    pub registration_request_endpoint: String,
    pub code_resolution_endpoint: String,
    pub agent_authorization_uri: String,
    pub key_algorithms_supported: Vec<&'static str>,
    pub credential_types_supported: Vec<&'static str>,
    pub polling_interval: i64,
}

/// RFC 9728 §2.
#[derive(Serialize, ToSchema)]
pub struct ResourceMetadata {
    pub resource: String,
    pub authorization_servers: Vec<String>,
    pub scopes_supported: Scopes,
    pub bearer_methods_supported: Vec<&'static str>,
}

/// A JWK Set (RFC 7517 §5).
#[derive(Serialize, ToSchema)]
pub struct PublishedKeys {
    pub keys: Vec<FreeObject>,
}
