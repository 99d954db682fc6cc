//! SCIM's groups, its searches, and the time of the last sync.

pub mod groups;
pub mod search;
pub mod syncs;
