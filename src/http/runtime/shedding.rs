//! Load shedding: accepts only as much work as the node can finish, and shares that capacity fairly
//! between issuers.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use axum::body::HttpBody;
use axum::extract::Request;
use axum::http::HeaderValue;
use axum::http::header::{AUTHORIZATION, CONNECTION, COOKIE};
use axum::response::{IntoResponse, Response};
use percent_encoding::percent_decode_str;

use super::read_ahead::{SMALL_BODY_BYTES, read_ahead};
use crate::domain::common::id::IssuerId;
use crate::http::common::dialect::Dialect;
use crate::http::common::problem::Problem;
use crate::scheduling::{FairShare, Lane, SharePermit, Workload, offload};
use crate::service::runtime::directory::{self, CachedIssuer};
use crate::service::{App, Error};

const MAX_WAIT: Duration = Duration::from_secs(2);

/// A request up to this size, head and body, is parsed in microseconds.
const QUICK_REQUEST_BYTES: usize = 8 * 1024;
/// Memory limits for requests that are waiting for a slot: per lane, and per workload.
const WAITING_BYTES: (usize, usize) = (8 << 20, 16 << 20);
/// A response up to this size fits into the kernel's socket buffer in one write.
const SMALL_RESPONSE_BYTES: u64 = 32 * 1024;
/// Memory limits for larger responses that clients have not read yet: per lane, and per workload.
const UNREAD_BYTES: (usize, usize) = (16 << 20, 48 << 20);

/// The concurrency limits of a workload: per issuer, and for the whole node.
fn concurrency_limits(workload: Workload) -> (usize, usize) {
    match workload {
        Workload::Protocol => (128, 1024),
        Workload::Management | Workload::SignIn => (32, 256),
        Workload::Execution => (256, 1024),
        Workload::LargeBody => (8, 32),
    }
}

/// Admission control, with separate concurrency and memory limits for each workload.
pub struct LoadShedder(HashMap<Workload, Capacity>);

struct Capacity {
    slots: FairShare<Option<IssuerId>>,
    waiting_bytes: FairShare<Option<IssuerId>>,
    unread_bytes: FairShare<Option<IssuerId>>,
}

impl Default for LoadShedder {
    fn default() -> Self {
        use Workload::*;
        let capacity = |workload| {
            let (per_issuer, per_node) = concurrency_limits(workload);
            let capacity = Capacity {
                slots: FairShare::new(per_issuer, per_node),
                waiting_bytes: FairShare::new(WAITING_BYTES.0, WAITING_BYTES.1),
                unread_bytes: FairShare::new(UNREAD_BYTES.0, UNREAD_BYTES.1),
            };
            (workload, capacity)
        };
        Self([Protocol, Management, SignIn, Execution, LargeBody].map(capacity).into())
    }
}

impl LoadShedder {
    /// Runs `handle` once the request gets a concurrency slot, or responds 503 if the node is
    /// overloaded.
    pub async fn run<F: Future<Output = Response>>(
        &self,
        app: &App,
        dialect: Dialect,
        mut request: Request,
        handle: impl FnOnce(Request) -> F,
    ) -> Response {
        if matches!(request.uri().path(), "/healthz" | "/readyz") {
            return Box::pin(handle(request)).await;
        }
        // A proxy's forward-auth request may declare the original request's body and not send it.
        let is_small = dialect == Dialect::ForwardAuth
            || match read_ahead(request.body_mut()).await {
                Ok(is_small) => is_small,
                Err(problem) => return problem.into_response(),
            };
        let lane = Lane {
            workload: if is_small { workload(dialect, &request) } else { Workload::LargeBody },
            issuer: cached_issuer(app, request.uri().path()).map(|tenant| tenant.id()),
        };
        let bytes = queued_bytes(&request);
        let Some(_slot) = self.acquire_slot(lane, bytes).await else {
            return overloaded("concurrent requests");
        };

        // Only these routes stay on the async workers. Each offloads its own slow steps.
        let is_quick = bytes <= QUICK_REQUEST_BYTES
            && match (dialect, lane.workload) {
                (Dialect::OAuth | Dialect::ForwardAuth, Workload::Protocol)
                | (_, Workload::Execution) => true,
                (Dialect::AgentAuth, Workload::Protocol) => {
                    ["/capability/describe", "/agent/introspect"]
                        .iter()
                        .any(|route| request.uri().path().ends_with(route))
                }
                _ => false,
            };
        let is_read = request.method().is_safe();
        let response = match is_quick {
            true => lane.run(handle(request)).await,
            false => Box::pin(lane.run(offload(handle(request)))).await,
        };
        self.track_unread_response(lane, response, is_read).await
    }

    async fn acquire_slot(
        &self,
        lane: Lane,
        bytes: usize,
    ) -> Option<SharePermit<Option<IssuerId>>> {
        let Capacity { slots, waiting_bytes, .. } = &self.0[&lane.workload];
        if let Some(slot) = slots.try_acquire(lane.issuer, 1) {
            return Some(slot);
        }
        let _waiting = waiting_bytes.try_acquire(lane.issuer, bytes)?;
        tokio::time::timeout(MAX_WAIT, slots.acquire(lane.issuer, 1)).await.ok()
    }

    /// Counts a large response against the unread-bytes limit until it is sent, so that clients
    /// that do not read cannot exhaust the node's memory. Over the limit, a read gets a 503. The
    /// response to a write is always sent, because it may contain a secret that is shown only once.
    async fn track_unread_response(
        &self,
        lane: Lane,
        response: Response,
        is_read: bool,
    ) -> Response {
        let size = response.body().size_hint().exact().filter(|&size| size > SMALL_RESPONSE_BYTES);
        let Some(size) = size else { return response };
        match self.0[&lane.workload].unread_bytes.try_acquire(lane.issuer, size as usize) {
            Some(share) => {
                let (head, body) = response.into_parts();
                let whole = Box::pin(axum::body::to_bytes(body, usize::MAX)).await;
                let whole = whole.expect("a body of known size is in memory");
                Response::from_parts(head, share.attach_to(whole).into())
            }
            None if is_read => overloaded("memory for unread responses"),
            None => response,
        }
    }
}

fn workload(dialect: Dialect, request: &Request) -> Workload {
    let (path, headers) = (request.uri().path(), request.headers());
    let is_for_administrators = match dialect {
        Dialect::AgentAuth if path.ends_with("execute") => return Workload::Execution,
        Dialect::Aid if headers.contains_key(AUTHORIZATION) => true,
        Dialect::OAuth | Dialect::ForwardAuth | Dialect::AgentAuth | Dialect::Aid => {
            return Workload::Protocol;
        }
        Dialect::Management | Dialect::Governance | Dialect::Scim => true,
        Dialect::Pages => matches!(path.split('/').nth(2), Some("console" | "account")),
    };
    let has_credentials = headers.contains_key(AUTHORIZATION) || headers.contains_key(COOKIE);
    if is_for_administrators && has_credentials { Workload::Management } else { Workload::SignIn }
}

/// Estimates the memory of a queued request: its head, and the part of its body that is read before
/// it gets a slot.
fn queued_bytes(request: &Request) -> usize {
    /// The overhead of one parsed header, in addition to its name and value.
    const HEADER_BYTES: usize = 64;

    let headers = request.headers().iter();
    let headers = headers.map(|(name, value)| HEADER_BYTES + name.as_str().len() + value.len());
    let body = request.body().size_hint().upper().map_or(usize::MAX, |size| size as usize);
    let target = request.uri().path_and_query().map_or(0, |it| it.as_str().len());
    target + headers.sum::<usize>() + body.min(SMALL_BODY_BYTES)
}

/// The issuer that a path refers to, from this node's cache. It may be stale.
pub fn cached_issuer(app: &App, path: &str) -> Option<Arc<CachedIssuer>> {
    directory::last_cached_issuer(app, &percent_decode_str(issuer_name(path)?).decode_utf8_lossy())
}

pub fn issuer_name(path: &str) -> Option<&str> {
    match path.strip_prefix("/v1/accounts/") {
        Some(rest) => rest.split_once("/issuers/")?.1.split('/').next(),
        None => path.split('/').nth(1),
    }
}

/// The 503 response, which names the limit. It also closes the connection, to make room for those
/// waiting to be accepted.
fn overloaded(limit: &str) -> Response {
    let message =
        format!("the server cannot answer now: the node is at its limit of {limit}; try again");
    let problem = Problem::from(Error::Unavailable("the node is overloaded".into()));
    let mut response = problem.with_message(message).into_response();
    response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
    response
}

#[cfg(test)]
mod tests {
    use axum::body::Body;
    use futures_util::FutureExt;
    use futures_util::future::join_all;
    use uuid::Uuid;

    use super::*;

    fn lane(kind: Workload, issuer: usize) -> Lane {
        Lane { workload: kind, issuer: Some(Uuid::from_u128(issuer as u128).into()) }
    }

    async fn fill(shedder: &LoadShedder, lane: Lane) -> Vec<SharePermit<Option<IssuerId>>> {
        let slots = join_all(
            (0..concurrency_limits(lane.workload).0).map(|_| shedder.acquire_slot(lane, 1)),
        )
        .await;
        slots.into_iter().map(|slot| slot.expect("there is room")).collect()
    }

    #[tokio::test(start_paused = true)]
    async fn a_flood_is_shed_and_delays_only_its_own_lane() {
        let (shedder, flooded) = (LoadShedder::default(), lane(Workload::Protocol, 0));
        let slots = fill(&shedder, flooded).await;
        let started = tokio::time::Instant::now();
        assert!(shedder.acquire_slot(lane(Workload::Protocol, 1), 1).await.is_some());
        assert!(shedder.acquire_slot(lane(Workload::Management, 0), 1).await.is_some());
        assert_eq!(started.elapsed(), Duration::ZERO);
        assert!(shedder.acquire_slot(flooded, 1).await.is_none());
        assert_eq!(started.elapsed(), MAX_WAIT);

        drop(slots);
        assert!(shedder.0.values().all(|capacity| capacity.slots.is_idle()));
    }

    #[tokio::test(start_paused = true)]
    async fn on_a_full_node_another_issuer_goes_before_those_who_flood() {
        let (shedder, kind) = (LoadShedder::default(), Workload::LargeBody);
        let floods = (0..concurrency_limits(kind).1 / concurrency_limits(kind).0)
            .map(|n| fill(&shedder, lane(kind, n)));
        let mut floods = join_all(floods).await;
        let mut earlier = Box::pin(shedder.acquire_slot(lane(kind, 0), 1));
        let mut other = Box::pin(shedder.acquire_slot(lane(kind, 99), 1));
        assert!((&mut earlier).now_or_never().is_none() && (&mut other).now_or_never().is_none());

        floods[0].pop();
        let (earlier, other) = tokio::join!(earlier, other);
        assert!(other.is_some() && earlier.is_none());
    }

    #[tokio::test(start_paused = true)]
    async fn an_issuers_waiting_requests_have_a_memory_limit() {
        let (shedder, flooded) = (LoadShedder::default(), lane(Workload::Protocol, 0));
        let _slots = fill(&shedder, flooded).await;
        let mut waiting = Box::pin(shedder.acquire_slot(flooded, WAITING_BYTES.0));
        assert!((&mut waiting).now_or_never().is_none());
        assert!(matches!(shedder.acquire_slot(flooded, 1).now_or_never(), Some(None)));
        assert!(shedder.acquire_slot(lane(Workload::Protocol, 1), 1).await.is_some());
    }

    #[test]
    fn anonymous_requests_do_not_share_the_management_lane() {
        let of = |path: &str, header: &str| {
            let request = Request::get(path).header(header, "x").body(Body::empty()).unwrap();
            workload(Dialect::from_path(path), &request)
        };
        assert_eq!(of("/acme/console/agents", "cookie"), Workload::Management);
        assert_eq!(
            of("/acme/agent_registrations/1/suspend", "authorization"),
            Workload::Management
        );
        assert_eq!(of("/acme/agent_registrations/request", "accept"), Workload::Protocol);
        for path in ["/acme/sign-in", "/acme/oauth/authorize", "/acme/device", "/acme/enroll"] {
            assert_eq!(of(path, "cookie"), Workload::SignIn);
        }
        for path in ["/acme/console", "/v1/accounts/me/issuers/acme", "/openapi.json"] {
            assert_eq!(of(path, "origin"), Workload::SignIn);
        }
    }

    #[test]
    fn management_paths_name_their_issuer_too() {
        assert_eq!(issuer_name("/acme/oauth/token"), Some("acme"));
        assert_eq!(issuer_name("/v1/accounts/me/issuers/acme/agents"), Some("acme"));
        assert_eq!(issuer_name("/v1/accounts/me/events"), None);
    }
}
