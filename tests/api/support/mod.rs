//! The test harness: a running Deputy node with one issuer, and helpers that call it.

pub mod agent;
pub mod browser;
pub mod call;
pub mod certificate;
pub mod delegated_grants;
pub mod flows;
pub mod key;
pub mod mock_proxy;
pub mod mock_server;
mod passkey;
pub mod postgres;
pub mod process;
pub mod scim;
pub mod trusted_issuer;

use std::collections::BTreeMap;
use std::sync::Arc;

use base64::Engine;
use deputy::testing::{Clock, TestNode};
pub use reqwest::Method;
pub use serde_json::{Value, json};
use sqlx::{AssertSqlSafe, Connection, PgConnection};
pub use time::Duration;

pub use self::agent::{Agent, claims, header};
pub use self::browser::Browser;
pub use self::call::{Call, JsonExt, Reply};
pub use self::key::Key;

pub const MASTER_KEY: &str = "MDEyMzQ1Njc4OWFiY2RlZjAxMjM0NTY3ODlhYmNkZWY=";
pub const ROOT_KEY: &str = "key_00000000000000000000000000000001:a-secret-for-the-tests";
/// 2027-01-15, 08:00 UTC.
pub const START: i64 = 1_800_000_000;
pub const API: &str = "https://api.example.com";

/// A running node with its database and clock, and the issuer and API key that helpers use. Clones
/// share the node, the database and the clock.
#[derive(Clone)]
pub struct World {
    pub node: Arc<TestNode>,
    pub clock: Clock,
    pub database_url: String,
    /// The slug of the issuer that relative paths refer to.
    pub slug: String,
    /// The API key that management calls are made with.
    pub key: String,
    pub http: reqwest::Client,
}

impl World {
    pub async fn start() -> Self {
        Self::start_with(START, &[]).await
    }

    pub async fn start_with(time: i64, settings: &[(&str, &str)]) -> Self {
        Self::open(postgres::new_database().await, time, settings).await.issuer("acme").await
    }

    /// Starts a node on a database that may already contain records.
    pub async fn open(database_url: String, time: i64, settings: &[(&str, &str)]) -> Self {
        let clock = Clock::stopped_at(time);
        let node = start_node(&database_url, &clock, settings).await;
        let http =
            reqwest::Client::builder().no_proxy().redirect(reqwest::redirect::Policy::none());
        let (slug, key) = ("default".to_owned(), ROOT_KEY.to_owned());
        Self { node, clock, database_url, slug, key, http: http.build().unwrap() }
    }

    /// Creates another issuer and returns a `World` for it. It uses ES256, whose keys are quick to
    /// generate.
    pub async fn issuer(&self, slug: &str) -> Self {
        let issuer = json!({"name": slug, "slug": slug, "settings": {"signing_alg": "ES256"}});
        self.account_request(Method::POST, "/issuers").json(issuer).await.created();
        Self { slug: slug.to_owned(), ..self.clone() }
    }

    /// Starts a second node on the same database and clock. The node has its own caches.
    pub async fn second_node(&self) -> Self {
        let settings = [("public_url", self.node.public_url())];
        Self { node: start_node(&self.database_url, &self.clock, &settings).await, ..self.clone() }
    }

    /// Creates an API key and returns a `World` that makes its management calls with it.
    pub async fn with_api_key(&self, scopes: &[&str], confined_to: Option<&str>) -> Self {
        let key =
            json!({"name": "test", "restrictions": {"scopes": scopes}, "issuer_id": confined_to});
        let key = self.account_request(Method::POST, "/api-keys").json(key).await.created();
        Self { key: format!("{}:{}", key.text("id"), key.text("secret_plain")), ..self.clone() }
    }

    pub fn key_id(&self) -> &str {
        self.key.split_once(':').unwrap().0
    }

    /// The issuer's URL.
    pub fn url(&self) -> String {
        format!("{}/{}", self.node.public_url(), self.slug)
    }

    pub fn millis_from_now(&self, from_now: Duration) -> i64 {
        self.clock.unix_seconds() * 1000 + from_now.whole_milliseconds() as i64
    }

    /// Builds an unauthenticated request for a path under the server's root.
    pub fn root_request(&self, method: Method, path: &str) -> Call {
        Call::new(self.http.request(method, format!("http://{}{path}", self.node.address())))
    }

    /// Builds an unauthenticated request for a path under the issuer's URL.
    pub fn public_request(&self, method: Method, path: &str) -> Call {
        self.root_request(method, &format!("/{}{path}", self.slug))
    }

    /// Builds a request with the API key for a path under the issuer's URL.
    pub fn admin_request(&self, method: Method, path: &str) -> Call {
        self.public_request(method, path).bearer(&self.key)
    }

    pub fn account_request(&self, method: Method, path: &str) -> Call {
        self.root_request(method, &format!("/v1/accounts/me{path}")).bearer(&self.key)
    }

    pub fn manage_request(&self, method: Method, path: &str) -> Call {
        self.account_request(method, &format!("/issuers/{}{path}", self.slug))
    }

    pub fn get(&self, path: &str) -> Call {
        self.manage_request(Method::GET, path)
    }

    pub fn post(&self, path: &str, body: Value) -> Call {
        self.manage_request(Method::POST, path).json(body)
    }

    pub fn patch(&self, path: &str, body: Value) -> Call {
        self.manage_request(Method::PATCH, path).json(body)
    }

    pub fn delete(&self, path: &str) -> Call {
        self.manage_request(Method::DELETE, path)
    }

    pub async fn configure(&self, settings: Value) {
        self.patch("", json!({"settings": settings})).await.data();
    }

    /// Creates a record through the management API and returns its id.
    pub async fn create(&self, path: &str, body: Value) -> String {
        let id = &self.post(path, body).await.created()["id"];
        id.as_str().map_or_else(|| id.to_string(), String::from)
    }

    pub async fn user(&self, email: &str) -> String {
        self.create("/users", json!({"username_type": "email", "username": email})).await
    }

    /// Registers a resource and returns its credentials as `id:secret`.
    pub async fn resource(&self, identifier: &str, scopes: &[&str]) -> String {
        let body = json!({"identifier": identifier, "name": "An API", "scopes": scopes});
        let resource = self.post("/resources", body).await.created();
        format!("{}:{}", resource.text("client_id"), resource.text("client_secret"))
    }

    pub async fn introspect(&self, token: &str) -> Value {
        self.introspect_as(&self.key, token).await.ok()
    }

    pub fn introspect_as(&self, credentials: &str, token: &str) -> Call {
        self.public_request(Method::POST, "/oauth/introspect")
            .basic(credentials)
            .form(&[("token", token)])
    }

    /// The issuer's events, oldest first.
    pub async fn events(&self, query: &str) -> Vec<Value> {
        let path = format!("/events?limit=100&issuer_id={}&{query}", self.slug);
        self.account_request(Method::GET, &path).await.list().into_iter().rev().collect()
    }

    pub async fn event_types(&self, query: &str) -> Vec<String> {
        self.events(query).await.iter().map(|event| event.text("type")).collect()
    }

    /// Flushes the access log, and returns the matching entries, oldest first.
    pub async fn access_log(&self, query: &str) -> Vec<Value> {
        self.run_jobs().await;
        self.get(&format!("/access-log?limit=100&{query}")).await.list().into_iter().rev().collect()
    }

    pub async fn run_jobs(&self) {
        self.node.run_jobs().await.unwrap();
    }

    pub async fn sql(&self, statements: &str) {
        postgres::run(&self.database_url, statements).await;
    }

    pub async fn count(&self, from_where: &str) -> i64 {
        let mut db = PgConnection::connect(&self.database_url).await.unwrap();
        let query = sqlx::query_scalar(AssertSqlSafe(format!("SELECT count(*) FROM {from_where}")));
        query.fetch_one(&mut db).await.unwrap()
    }

    /// The number of rows in each table.
    pub async fn row_counts(&self) -> BTreeMap<String, i64> {
        let mut db = PgConnection::connect(&self.database_url).await.unwrap();
        let tables = "SELECT tablename::text FROM pg_tables WHERE schemaname = 'public'";
        let mut counts = BTreeMap::new();
        for table in sqlx::query_scalar::<_, String>(tables).fetch_all(&mut db).await.unwrap() {
            counts.insert(table.clone(), self.count(&table).await);
        }
        counts
    }

    /// Whether the text appears anywhere in the database, in a text or a `bytea` column.
    pub async fn database_contains(&self, text: &str) -> bool {
        let table =
            "query_to_xml(format('SELECT t::text FROM %I t', tablename), false, false, '')::text";
        let found = format!("{table} ~ '{text}|{}'", hex::encode(text));
        self.count(&format!("pg_tables WHERE CASE WHEN schemaname = 'public' THEN {found} END"))
            .await
            > 0
    }
}

async fn start_node(database_url: &str, clock: &Clock, settings: &[(&str, &str)]) -> Arc<TestNode> {
    let defaults = [
        ("database_url", database_url),
        ("master_key", MASTER_KEY),
        ("bootstrap_key", ROOT_KEY),
        ("allow_outbound", "127.0.0.1/32"),
    ];
    Arc::new(TestNode::start(&[settings, &defaults].concat(), clock.clone()).await.unwrap())
}

/// Sends all the calls at once, and counts the replies with this status.
pub async fn count_concurrent(calls: impl IntoIterator<Item = Call>, status: u16) -> usize {
    let replies = futures_util::future::join_all(calls.into_iter().map(Call::into_future)).await;
    assert!(replies.iter().all(|reply| reply.status < 500), "{replies:#?}");
    replies.iter().filter(|reply| reply.status == status).count()
}

/// Returns `base` with the top-level members of `extra` added or replaced.
pub fn merged(mut base: Value, extra: Value) -> Value {
    base.as_object_mut().unwrap().extend(extra.as_object().unwrap().clone());
    base
}

/// One member of each record.
pub fn column(records: &[Value], member: &str) -> Value {
    records.iter().map(|record| record[member].clone()).collect()
}

/// Returns a parameter from a URL's query string. Panics if it is missing.
#[track_caller]
pub fn query_param(url: &str, name: &str) -> String {
    let parsed = url::Url::parse(url).unwrap();
    let found = parsed.query_pairs().find(|(key, _)| key == name);
    found.unwrap_or_else(|| panic!("no {name} in {url}")).1.into()
}

pub fn base64url(bytes: impl AsRef<[u8]>) -> String {
    base64::engine::general_purpose::URL_SAFE_NO_PAD.encode(bytes)
}
