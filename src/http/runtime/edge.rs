//! The steps that wrap every request: request id, path normalization, load shedding, deadline,
//! error rendering, CORS and logging.

use std::borrow::Cow;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Router;
use axum::extract::Request;
use axum::http::header::{ALLOW, CACHE_CONTROL, CONNECTION, ORIGIN, X_CONTENT_TYPE_OPTIONS};
use axum::http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use tower::ServiceExt;

use super::client_address::client_address;
use super::connection::PauseFlag;
use super::cors;
use super::shedding::{LoadShedder, issuer_name};
use crate::crypto::random;
use crate::http::common::dialect::Dialect;
use crate::http::common::extract::RequestContext;
use crate::http::common::problem::{Problem, ProblemDetails};
use crate::http::pages::error::error_page;
use crate::http::router::router;
use crate::service::{App, Error};

const DEADLINE: Duration = Duration::from_secs(15);
const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");

/// In a request's extensions if its path was normalized: the URI as it arrived.
#[derive(Clone)]
pub struct ReceivedUri(pub Uri);

/// The entry point for every HTTP request. It runs before and after the router.
pub struct Edge {
    app: App,
    router: Router,
    shedder: LoadShedder,
    /// The path of the public URL, such as `/auth`, or empty.
    prefix: String,
}

impl Edge {
    pub fn new(app: App) -> Self {
        let prefix =
            app.public_url.parse::<Uri>().map(|url| url.path().trim_end_matches('/').to_owned());
        let (router, shedder) = (router(app.clone()), LoadShedder::default());
        Self { prefix: prefix.unwrap_or_default(), router, shedder, app }
    }

    pub async fn handle(
        &self,
        peer: IpAddr,
        pause_flag: &PauseFlag,
        mut request: Request,
    ) -> Response {
        let started = Instant::now();
        let context = RequestContext {
            request_id: request_id(request.headers()),
            client_ip: client_address(peer, request.headers(), &self.app.trusted_proxies),
            log: Arc::default(),
        };
        self.normalize_uri(&mut request);
        let (method, uri) = (request.method().clone(), request.uri().clone());
        let dialect = Dialect::from_path(uri.path());
        let origin = request.headers().get(ORIGIN).cloned();
        request.extensions_mut().insert(context.clone());

        let route = |request| self.route(dialect, request);
        let mut response = self.shedder.run(&self.app, dialect, request, route).await;
        if response.status() == StatusCode::REQUEST_TIMEOUT && pause_flag.was_paused() {
            response = paused_body_error().into_response();
        }
        let problem = response.extensions_mut().remove::<Arc<ProblemDetails>>();
        if let Some(problem) = &problem {
            let original_headers = std::mem::take(response.headers_mut());
            response = match dialect {
                Dialect::Pages if method == Method::GET => {
                    error_page(problem, &self.prefix, &context.request_id)
                }
                _ => dialect.render_error(problem, &context.request_id),
            };
            for name in [ALLOW, CONNECTION] {
                response
                    .headers_mut()
                    .extend(original_headers.get(&name).map(|value| (name, value.clone())));
            }
        }
        add_headers(response.headers_mut(), &context);
        let allowed =
            origin.and_then(|it| cors::allowed_origin(&self.app, dialect, uri.path(), &it));
        if let Some(origin) = allowed {
            cors::add_allow_headers(response.headers_mut(), origin);
        }
        let route = super::metrics::route_class(uri.path());
        self.app.metrics.record_request(route, response.status().as_u16(), started.elapsed());
        log(&method, uri.path(), response.status(), &context, problem.as_deref(), started);
        response
    }

    async fn route(&self, dialect: Dialect, request: Request) -> Response {
        if let Some(origin) = request.headers().get(ORIGIN).cloned() {
            let uri = request.uri().clone();
            Box::pin(cors::refresh_settings(&self.app, dialect, uri.path())).await;
            if request.method() == Method::OPTIONS
                && cors::allowed_origin(&self.app, dialect, uri.path(), &origin).is_some()
            {
                return cors::preflight();
            }
        }
        match tokio::time::timeout(DEADLINE, self.router.clone().oneshot(request)).await {
            Ok(Ok(response)) => response,
            Err(_) => Problem::from(Error::Unavailable("the request took too long".into()))
                .into_response(),
        }
    }

    fn normalize_uri(&self, request: &mut Request) {
        let uri = request.uri();
        let path = normalize_path(uri.path(), &self.prefix);
        if path != uri.path() {
            let query = uri.query().map(|query| format!("?{query}")).unwrap_or_default();
            if let Ok(normalized) = format!("{path}{query}").parse() {
                let received = std::mem::replace(request.uri_mut(), normalized);
                request.extensions_mut().insert(ReceivedUri(received));
            }
        }
    }
}

/// The timeout of a body that the node itself stopped reading for a while.
fn paused_body_error() -> Problem {
    let message = "the body was not read within 5 seconds, because the node was at its limit of \
                   concurrent large requests, from this address or in all; try again";
    Problem::new(StatusCode::REQUEST_TIMEOUT, message)
}

/// Rewrites the equivalent forms of a path to the one that the router knows.
fn normalize_path<'a>(path: &'a str, prefix: &str) -> Cow<'a, str> {
    let mut path = Cow::Borrowed(path);
    // An issuer's URL typed with a final slash gives `/acme//oauth/token`.
    if path.contains("//") || (path.len() > 1 && path.ends_with('/')) {
        let segments: Vec<_> = path.split('/').filter(|segment| !segment.is_empty()).collect();
        path = format!("/{}", segments.join("/")).into();
    }
    // RFC 8414 §3 puts the well-known part before the issuer's path.
    if let Some((name, issuer)) =
        path.strip_prefix("/.well-known/").and_then(|it| it.split_once('/'))
    {
        path = format!("/{issuer}/.well-known/{name}").into();
    }
    // A proxy may or may not have removed the public URL's own path.
    match path.strip_prefix(prefix) {
        Some(rest) if !prefix.is_empty() && rest.starts_with('/') => rest.to_owned().into(),
        _ => path,
    }
}

/// Reuses the caller's `X-Request-Id` if it is safe to log, so that one id can trace a request
/// across services. Otherwise generates one.
fn request_id(headers: &HeaderMap) -> Arc<str> {
    let plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.:".contains(&byte);
    match headers.get(REQUEST_ID).and_then(|value| value.to_str().ok()) {
        Some(id) if (1..=128).contains(&id.len()) && id.bytes().all(plain) => id.into(),
        _ => (&*random::uuid().simple().encode_lower(&mut [0; 32])).into(),
    }
}

fn add_headers(headers: &mut HeaderMap, context: &RequestContext) {
    let fixed = HeaderValue::from_static;
    headers.entry(CACHE_CONTROL).or_insert(fixed("no-store"));
    headers.insert(X_CONTENT_TYPE_OPTIONS, fixed("nosniff"));
    headers.extend(HeaderValue::from_str(&context.request_id).ok().map(|id| (REQUEST_ID, id)));
}

/// Query strings are not logged, nor are error messages about a management request or a capability's
/// arguments: any of them may contain a secret that the caller sent.
fn log(
    method: &Method,
    path: &str,
    status: StatusCode,
    context: &RequestContext,
    problem: Option<&ProblemDetails>,
    started: Instant,
) {
    let message = || {
        let may_quote_input = match Dialect::from_path(path) {
            Dialect::Management | Dialect::Governance | Dialect::Scim => true,
            Dialect::AgentAuth => path.ends_with("execute") && status != StatusCode::UNAUTHORIZED,
            Dialect::OAuth | Dialect::ForwardAuth | Dialect::Aid | Dialect::Pages => false,
        };
        problem.filter(|_| !may_quote_input).map(ProblemDetails::message_for_log)
    };
    let cause = context
        .log
        .cause()
        .or_else(|| problem?.cause.as_deref())
        .map(String::from)
        .or_else(message);
    macro_rules! at {
        ($level:ident) => {
            tracing::$level!(
                request_id = &*context.request_id,
                method = method.as_str(),
                path = &path[..path.floor_char_boundary(256)],
                status = status.as_u16(),
                micros = started.elapsed().as_micros() as u64,
                from = %context.client_ip,
                issuer = cause.as_ref().and(issuer_name(path)).map(|name| &name[..name.floor_char_boundary(64)]),
                agent = context.log.agent().map(tracing::field::display),
                application = context.log.application().map(tracing::field::display),
                error = problem.and_then(|problem| problem.code),
                cause = cause.as_deref().map(|cause| &cause[..cause.floor_char_boundary(2000)]),
                "request",
            )
        };
    }
    match status {
        StatusCode::INTERNAL_SERVER_ERROR => at!(error),
        StatusCode::SERVICE_UNAVAILABLE => at!(warn),
        _ if matches!(path, "/healthz" | "/readyz") => at!(debug),
        _ => at!(info),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn equivalent_paths_normalize_to_the_same_route() {
        let metadata = "/acme/.well-known/openid-configuration";
        assert_eq!(normalize_path("/acme//oauth/token/", ""), "/acme/oauth/token");
        assert_eq!(normalize_path("/.well-known/openid-configuration/acme", ""), metadata);
        assert_eq!(
            normalize_path("/.well-known/openid-configuration/auth/acme", "/auth"),
            metadata
        );
        assert_eq!(normalize_path(metadata, "/auth"), metadata);
        assert_eq!(normalize_path("/authors/token", "/auth"), "/authors/token");
    }
}
