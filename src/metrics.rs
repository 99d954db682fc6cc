//! Prometheus metrics. Every label has a fixed set of values, so that no tenant or anonymous caller
//! can increase the number of series.

use std::time::Duration;

use prometheus_client::encoding::{EncodeLabelSet, text};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::Histogram;
use prometheus_client::metrics::info::Info;
use prometheus_client::registry::{Registry, Unit};

use crate::store::Pool;

const DURATION_BUCKETS: [f64; 13] =
    [0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0];

type Labels<const N: usize> = [(&'static str, &'static str); N];

#[derive(Debug, Clone, PartialEq, Eq, Hash, EncodeLabelSet)]
struct RequestLabels {
    route: &'static str,
    status: u16,
}

pub struct Metrics {
    registry: Registry,
    requests: Family<RequestLabels, Counter>,
    durations: Family<Labels<1>, Histogram>,
    tokens: Family<Labels<2>, Counter>,
    deliveries: Family<Labels<1>, Counter>,
    job_failures: Family<Labels<1>, Counter>,
    connections: Family<Labels<1>, Gauge>,
    max_connections: Gauge,
    unlogged_requests: Counter,
}

impl Default for Metrics {
    fn default() -> Self {
        let mut this = Self {
            registry: Registry::with_prefix("deputy"),
            requests: Family::default(),
            durations: Family::new_with_constructor(|| Histogram::new(DURATION_BUCKETS)),
            tokens: Family::default(),
            deliveries: Family::default(),
            job_failures: Family::default(),
            connections: Family::default(),
            max_connections: Gauge::default(),
            unlogged_requests: Counter::default(),
        };
        let registry = &mut this.registry;
        registry.register(
            "build",
            "This release",
            Info::new([("version", env!("CARGO_PKG_VERSION"))]),
        );
        registry.register("http_requests", "Requests answered", this.requests.clone());
        let durations = this.durations.clone();
        registry.register_with_unit(
            "http_request_duration",
            "Time to answer",
            Unit::Seconds,
            durations,
        );
        registry.register("token_requests", "Requests for a token", this.tokens.clone());
        registry.register("delivery_attempts", "Events sent to receivers", this.deliveries.clone());
        registry.register(
            "job_failures",
            "Failed runs of background jobs",
            this.job_failures.clone(),
        );
        registry.register(
            "pool_connections",
            "Open connections to Postgres",
            this.connections.clone(),
        );
        registry.register(
            "access_log_dropped",
            "Requests left out of the access log because it could not be written",
            this.unlogged_requests.clone(),
        );
        registry.register("pool_max_connections", "The pool's limit", this.max_connections.clone());
        this
    }
}

impl Metrics {
    pub fn record_request(&self, route: &'static str, status: u16, elapsed: Duration) {
        self.requests.get_or_create(&RequestLabels { route, status }).inc();
        self.durations.get_or_create(&[("route", route)]).observe(elapsed.as_secs_f64());
    }

    pub fn record_token_request(&self, grant: &'static str, outcome: &'static str) {
        self.tokens.get_or_create(&[("grant", grant), ("outcome", outcome)]).inc();
    }

    pub fn record_delivery_attempt(&self, outcome: &'static str) {
        self.deliveries.get_or_create(&[("outcome", outcome)]).inc();
    }

    pub fn record_unlogged_request(&self) {
        self.unlogged_requests.inc();
    }

    pub fn record_job_failure(&self, job: &'static str) {
        // Prometheus reserves the label `job` for the name of the scrape job.
        self.job_failures.get_or_create(&[("task", job)]).inc();
    }

    /// Renders all metrics in the OpenMetrics text format.
    pub fn render(&self, pool: &Pool) -> String {
        for (state, count) in [("idle", pool.idle()), ("busy", pool.busy())] {
            self.connections.get_or_create(&[("state", state)]).set(count as i64);
        }
        self.max_connections.set(pool.size() as i64);
        let mut page = String::new();
        text::encode(&mut page, &self.registry).expect("writing to a String cannot fail");
        page
    }
}
