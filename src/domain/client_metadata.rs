//! What a client says about itself, in a registration (RFC 7591) or a Client ID Metadata Document.

use serde::{Deserialize, Serialize};
use url::Url;
use utoipa::ToSchema;

use super::agent::{AgentSpec, Grant};
use super::application::{RedirectUri, is_loopback};
use super::jose::{KeySet, KeySource};
use super::text::{HttpUrl, Name, short_list};
use super::trusted_issuer::Domain;
use super::word::words;
use super::{Invalid, Word};

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct ClientMetadata {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub client_name: Option<Name>,
    #[serde(deserialize_with = "short_list")]
    pub redirect_uris: Vec<RedirectUri>,
    #[serde(default, deserialize_with = "short_list")]
    pub grant_types: Vec<String>,
    pub token_endpoint_auth_method: Option<ClientAuth>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub jwks: Option<KeySet>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub jwks_uri: Option<HttpUrl>,
    /// RFC 9449 §5.2.
    #[serde(default)]
    pub dpop_bound_access_tokens: bool,
}

words! {
    ClientAuth {
        SecretBasic = "client_secret_basic",
        SecretPost = "client_secret_post",
        PrivateKeyJwt = "private_key_jwt",
        None = "none",
    }
}

impl ClientMetadata {
    /// Fills in `usual` as the method of authentication, and keeps only the grants that we allow.
    pub fn checked(mut self, usual: ClientAuth) -> Result<Self, Invalid> {
        let auth = *self.token_endpoint_auth_method.get_or_insert(usual);
        if self.redirect_uris.is_empty() {
            return Err(Invalid::required("redirect_uris"));
        }
        if auth == ClientAuth::PrivateKeyJwt && self.jwks.is_some() == self.jwks_uri.is_some() {
            return Err(Invalid::new("jwks", "or else jwks_uri is required for private_key_jwt"));
        }
        let lists = |grant: Grant| self.grant_types.iter().any(|listed| listed == grant.as_str());
        if !self.grant_types.is_empty() && !lists(Grant::AuthorizationCode) {
            return Err(Invalid::new("grant_types", "must include authorization_code"));
        }
        let enterprise =
            (auth != ClientAuth::None && lists(Grant::JwtBearer)).then_some(Grant::JwtBearer);
        let kept = [Grant::AuthorizationCode, Grant::RefreshToken].into_iter().chain(enterprise);
        self.grant_types = kept.map(|grant| grant.to_string()).collect();
        Ok(self)
    }

    pub fn keys(&self) -> Option<KeySource> {
        let source = self
            .jwks
            .clone()
            .map(KeySource::Jwks)
            .or_else(|| self.jwks_uri.clone().map(KeySource::JwksUri));
        source.filter(|_| self.token_endpoint_auth_method == Some(ClientAuth::PrivateKeyJwt))
    }

    /// Writes into an agent's spec what is the client's to say, and leaves the rest.
    pub fn describe(&self, spec: &mut AgentSpec) {
        spec.name = self.client_name.clone().unwrap_or_else(|| Name::trusted("Unnamed client"));
        spec.redirect_uris.clone_from(&self.redirect_uris);
        spec.public_client = self.token_endpoint_auth_method == Some(ClientAuth::None);
        spec.policy.require_dpop |= self.dpop_bound_access_tokens;
    }

    pub fn grants(&self) -> Vec<Grant> {
        self.grant_types.iter().filter_map(|grant| Grant::parse(grant)).collect()
    }

    /// Whether every redirect stays on the person's machine or goes to one of the domains.
    pub fn redirects_within(&self, domains: &[Domain]) -> bool {
        let stays = |uri: &str| {
            Url::parse(uri).is_ok_and(|url| url.scheme() == "http" && is_loopback(&url))
        };
        self.redirect_uris.iter().all(|uri| stays(uri) || is_within(uri, domains))
    }
}

/// Whether the URL is on one of the domains or below one. No domains restrict nothing.
pub fn is_within(url: &str, domains: &[Domain]) -> bool {
    let url = Url::parse(url).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    let host = url.as_ref().and_then(Url::host_str).unwrap_or_default();
    let covers = |domain: &Domain| {
        host.strip_suffix(&**domain).is_some_and(|rest| rest.is_empty() || rest.ends_with('.'))
    };
    domains.is_empty() || domains.iter().any(covers)
}

/// A client id that is the URL of its metadata. It must have a path, and be in its normal form,
/// which rules out dot segments.
pub fn document_url(client_id: &str) -> Option<HttpUrl> {
    let url =
        Url::parse(client_id).ok().filter(|url| url.path() != "/" && url.as_str() == client_id)?;
    HttpUrl::try_from(String::from(url)).ok()
}
