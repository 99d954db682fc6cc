//! `…/capabilities`

use super::{get, in_issuer, list};
use crate::domain::Fields;
use crate::domain::agent_auth::capability::{Capability, CapabilitySpec};
use crate::domain::id::CapabilityId;
use crate::http::extract::Id;
use crate::http::openapi::{Api, doc};
use crate::http::reply::{self, Reply};
use crate::service::{Manager, capabilities};

pub fn api() -> Api {
    let write = |summary| doc(summary).body::<CapabilitySpec>();
    in_issuer("/capabilities", "Capabilities")
        .get("", list::<Capability>, doc("List capabilities").page::<Capability>())
        .post("", create, write("Offer a capability").created::<Capability>())
        .get("/{capability}", get::<Capability>, doc("Get a capability").data::<Capability>())
        .patch("/{capability}", update, write("Change a capability").data::<Capability>())
        .delete("/{capability}", delete, doc("Remove a capability, and end every grant of it"))
}

async fn create(manager: Manager, fields: Fields) -> Reply {
    let capability = capabilities::create(&manager, &fields).await?;
    reply::created(capability.stamps, capability)
}

async fn update(manager: Manager, Id(id): Id<CapabilityId>, fields: Fields) -> Reply {
    let capability = capabilities::update(&manager, id, &fields).await?;
    reply::item(capability.stamps, capability)
}

async fn delete(manager: Manager, Id(id): Id<CapabilityId>) -> Reply {
    capabilities::delete(&manager, id).await?;
    reply::no_content()
}
