//! `…/anomalies`

use super::{get, in_issuer};
use crate::domain::Fields;
use crate::domain::anomaly::Anomaly;
use crate::domain::id::AnomalyId;
use crate::http::extract::{Id, Query};
use crate::http::openapi::{Api, doc};
use crate::http::reply::{self, Reply};
use crate::service::Manager;
use crate::service::anomalies::{self, Resolution};
use crate::store::anomalies::AnomalyFilter;
use crate::store::{self, PageRequest};

pub fn api() -> Api {
    in_issuer("/anomalies", "Anomalies")
        .get("", list, doc("List anomalies").query::<AnomalyFilter>().page::<Anomaly>())
        .get("/{anomaly}", get::<Anomaly>, doc("Get an anomaly").data::<Anomaly>())
        .post(
            "/{anomaly}/resolve",
            resolve,
            doc("Resolve an anomaly").body::<Resolution>().data::<Anomaly>(),
        )
}

async fn list(
    manager: Manager,
    Query(filter): Query<AnomalyFilter>,
    page: PageRequest<AnomalyId>,
) -> Reply {
    reply::page(manager.page(store::anomalies::list(manager.issuer(), &filter), page).await?)
}

async fn resolve(manager: Manager, Id(id): Id<AnomalyId>, fields: Fields) -> Reply {
    let anomaly = anomalies::resolve(&manager, id, fields.parse()?).await?;
    reply::item(anomaly.stamps, anomaly)
}
