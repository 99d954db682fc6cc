//! Taking on only as much work as the node can finish, and sharing it fairly between issuers.
//!
//! A request needs one of its issuer's places and then one of the node's. A flood queues for the
//! first, so it never stands between another issuer's request and the second.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, Bytes, HttpBody};
use axum::extract::Request;
use axum::http::HeaderValue;
use axum::http::header::CONNECTION;
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, SemaphorePermit};

use super::Problem;
use super::dialect::Dialect;
use super::extract::{BODY_TIMEOUT, late_body};
use crate::domain::id::IssuerId;
use crate::service::{App, Error, directory};

const MAX_WAIT: Duration = Duration::from_secs(2);
/// A body up to this size is read before its request queues, so a slow sender holds no place.
const SMALL_BODY_BYTES: usize = 16 * 1024;

/// Kinds of work that must not crowd each other out.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
enum Kind {
    Usual,
    /// An administrator must be able to stop the agent that floods.
    Management,
    /// Spends its time waiting for an upstream.
    Execution,
    /// May hold a mebibyte, and several times that once parsed.
    LargeBody,
}

impl Kind {
    const ALL: [Self; 4] = [Self::Usual, Self::Management, Self::Execution, Self::LargeBody];

    /// How many may be under way for one issuer, and on the whole node.
    fn places(self) -> (usize, usize) {
        match self {
            Self::Usual => (128, 1024),
            Self::Management => (32, 256),
            Self::Execution => (256, 1024),
            Self::LargeBody => (8, 32),
        }
    }
}

/// Requests for no issuer, or for one that this node has not loaded, share the lane of `None`.
type Lane = (Kind, Option<IssuerId>);

pub struct Shedder {
    node: [Semaphore; Kind::ALL.len()],
    /// Only those in use, each with the number of requests that hold or await a place in it.
    lanes: Mutex<HashMap<Lane, (Arc<Semaphore>, usize)>>,
}

impl Default for Shedder {
    fn default() -> Self {
        Self { node: Kind::ALL.map(|it| Semaphore::new(it.places().1)), lanes: Mutex::default() }
    }
}

impl Shedder {
    /// Has `handle` answer the request in its turn, or refuses it.
    pub async fn run<F: Future<Output = Response>>(
        &self,
        app: &App,
        dialect: Dialect,
        mut request: Request,
        handle: impl FnOnce(Request) -> F,
    ) -> Response {
        if matches!(request.uri().path(), "/healthz" | "/readyz") {
            return handle(request).await;
        }
        // A proxy's check may announce the body of the original request and not send it.
        let is_small = dialect == Dialect::ForwardAuth
            || match tokio::time::timeout(BODY_TIMEOUT, read_ahead(request.body_mut())).await {
                Ok(is_small) => is_small,
                Err(_) => return late_body().into_response(),
            };
        let path = request.uri().path();
        let kind = match dialect {
            _ if !is_small => Kind::LargeBody,
            Dialect::Management | Dialect::Governance | Dialect::Pages => Kind::Management,
            _ if path.ends_with("execute") => Kind::Execution,
            _ => Kind::Usual,
        };
        let issuer = issuer_name(path).and_then(|name| directory::last_seen(app, name));
        match self.enter((kind, issuer.map(|tenant| tenant.id()))).await {
            Some(_place) => handle(request).await,
            None => overloaded(),
        }
    }

    async fn enter(&self, lane: Lane) -> Option<Place<'_>> {
        let (queued, of_issuer) = Queued::join(self, lane);
        let permits = async {
            let of_issuer = of_issuer.acquire_owned().await.ok()?;
            Some((of_issuer, self.node[lane.0 as usize].acquire().await.ok()?))
        };
        let permits = tokio::time::timeout(MAX_WAIT, permits).await.ok()??;
        Some(Place { _permits: permits, _queued: queued })
    }
}

struct Place<'a> {
    _permits: (OwnedSemaphorePermit, SemaphorePermit<'a>),
    _queued: Queued<'a>,
}

/// Keeps a lane in being.
struct Queued<'a>(&'a Shedder, Lane);

impl<'a> Queued<'a> {
    fn join(shedder: &'a Shedder, lane: Lane) -> (Self, Arc<Semaphore>) {
        let mut lanes = shedder.lanes.lock();
        let new = || (Arc::new(Semaphore::new(lane.0.places().0)), 0);
        let (places, requests) = lanes.entry(lane).or_insert_with(new);
        *requests += 1;
        (Self(shedder, lane), places.clone())
    }
}

impl Drop for Queued<'_> {
    fn drop(&mut self) {
        if let Entry::Occupied(mut lane) = self.0.lanes.lock().entry(self.1) {
            lane.get_mut().1 -= 1;
            if lane.get().1 == 0 {
                lane.remove();
            }
        }
    }
}

fn issuer_name(path: &str) -> Option<&str> {
    match path.strip_prefix("/v1/accounts/") {
        Some(rest) => rest.split_once("/issuers/")?.1.split('/').next(),
        None => path.split('/').nth(1),
    }
}

/// Whether the body is small, in which case it has now arrived. It reads the same afterwards,
/// errors included.
async fn read_ahead(body: &mut Body) -> bool {
    if body.is_end_stream() {
        return true;
    }
    if body.size_hint().lower() > SMALL_BODY_BYTES as u64 {
        return false;
    }
    let mut rest = std::mem::take(body).into_data_stream();
    let mut read = Vec::new();
    while read.len() <= SMALL_BODY_BYTES {
        match rest.next().await {
            Some(Ok(chunk)) => read.extend_from_slice(&chunk),
            Some(Err(error)) => {
                *body = Body::from_stream(stream::iter([Err::<Bytes, _>(error)]));
                return true;
            }
            None => {
                *body = read.into();
                return true;
            }
        }
    }
    *body = Body::from_stream(stream::iter([Ok(read.into())]).chain(rest));
    false
}

/// Closes the connection too, which makes room for those that wait to be accepted.
fn overloaded() -> Response {
    let mut response =
        Problem::from(Error::Unavailable("the node is overloaded".into())).into_response();
    response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
    response
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use futures_util::future::join_all;
    use uuid::Uuid;

    use super::*;

    fn lane(kind: Kind, issuer: usize) -> Lane {
        (kind, Some(Uuid::from_u128(issuer as u128).into()))
    }

    async fn fill(shedder: &Shedder, lane: Lane) -> Vec<Place<'_>> {
        let places = join_all((0..lane.0.places().0).map(|_| shedder.enter(lane))).await;
        places.into_iter().map(|place| place.expect("there is room")).collect()
    }

    #[tokio::test(start_paused = true)]
    async fn a_flood_is_refused_and_holds_up_only_its_own_kind_and_issuer() {
        let (shedder, flooded) = (Shedder::default(), lane(Kind::Usual, 0));
        let places = fill(&shedder, flooded).await;
        let started = tokio::time::Instant::now();
        assert!(shedder.enter(lane(Kind::Usual, 1)).await.is_some());
        assert!(shedder.enter(lane(Kind::Management, 0)).await.is_some());
        assert_eq!(started.elapsed(), Duration::ZERO);
        assert!(shedder.enter(flooded).await.is_none());
        assert_eq!(started.elapsed(), MAX_WAIT);

        drop(places);
        assert!(shedder.lanes.lock().is_empty());
    }

    #[tokio::test(start_paused = true)]
    async fn on_a_full_node_another_issuer_goes_before_those_who_flood() {
        let (shedder, kind) = (Shedder::default(), Kind::LargeBody);
        let floods = (0..kind.places().1 / kind.places().0).map(|n| fill(&shedder, lane(kind, n)));
        let mut floods = join_all(floods).await;
        let mut earlier = Box::pin(shedder.enter(lane(kind, 0)));
        let mut other = Box::pin(shedder.enter(lane(kind, 99)));
        assert!((&mut earlier).now_or_never().is_none() && (&mut other).now_or_never().is_none());

        floods[0].pop();
        let (earlier, other) = tokio::join!(earlier, other);
        assert!(other.is_some() && earlier.is_none());
    }

    #[test]
    fn management_paths_name_their_issuer_too() {
        assert_eq!(issuer_name("/acme/oauth/token"), Some("acme"));
        assert_eq!(issuer_name("/v1/accounts/me/issuers/acme/agents"), Some("acme"));
        assert_eq!(issuer_name("/v1/accounts/me/events"), None);
    }
}
