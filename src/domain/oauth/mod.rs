//! OAuth and OpenID Connect: clients, resources, tokens and their keys.

pub mod application;
pub mod audience;
pub mod audience_id;
pub mod authorization;
pub mod claims;
pub mod client_metadata;
pub mod custom_claims;
pub mod dpop;
pub mod grant_type;
pub mod grants;
pub mod id_token;
pub mod lineage;
pub mod linking;
pub mod logout;
pub mod resource;
pub mod signing_key;
pub mod trusted_issuer;
