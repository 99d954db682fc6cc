//! Fills a database with every kind of record, and writes a release's fixtures from it.

use std::process::Command;

use super::credentials::{self, keys};
use super::*;
use crate::agent_auth::client::Host;
use crate::support::agent::{AidKey, Credential};
use crate::support::delegated_grants::CALLBACK;

/// The issuer's lists in the management API. Nested lists are found from the records in these.
const LISTS: &str = "access-log agent-actions agents anomalies applications approvals capabilities \
                     delegations hosts keys organizations resources roles trusted-issuers users";
/// Nothing listens on this port. Tests point each record at a mock server before they use it.
const PLACEHOLDER_URL: &str = "http://127.0.0.1:9";

pub async fn record(release: &Release) {
    std::fs::create_dir(&release.0).expect("a release is recorded only once");
    let write = |file: &str, text: &str| std::fs::write(release.path(file), text).unwrap();
    let write_json = |file: &str, value: &Value| write(file, &format!("{value:#}\n"));

    let (w, credentials) = populate().await;
    let rows = w.row_counts().await;
    let emptied_by_jobs = ["undispatched_events", "summary_backlog"];
    let lasting = rows.iter().filter(|&(table, _)| !emptied_by_jobs.contains(&table.as_str()));
    let empty: Vec<_> = lasting.filter(|&(_, &count)| count == 0).collect();
    assert!(empty.is_empty(), "add a record of each new kind to `populate`: {empty:?}");

    write_json("credentials.json", &credentials);
    write("records.json", &format!("{}\n", json!({"rows": rows, "answers": answers(&w).await})));
    write(
        "openapi.json",
        &w.root_request(Method::GET, "/openapi.json").await.assert_status(200).text,
    );
    write("database.sql", &dump_as_sql(&w.database_url));
    assert_succeeds(w.cli(&["backup", &release.path("backup.dump")]).await);
    let commands = interface::command_line().await;
    write("command-line.txt", &commands.iter().map(|line| format!("{line}\n")).collect::<String>());
    write("fleet.toml", include_str!("../../../config/fleet.toml"));
    write("deputy.toml", &settings_file());
}

/// The example configuration with every setting uncommented, except those with absolute paths.
fn settings_file() -> String {
    let lines = include_str!("../../../config/deputy.toml").lines();
    let settings =
        lines.filter_map(|line| line.strip_prefix('#')).filter(|it| !it.starts_with(' '));
    let is_portable = |line: &&str| line.contains(" = ") && !line.contains("= \"/");
    settings.filter(is_portable).map(|line| format!("{line}\n")).collect()
}

/// Dumps the database as plain SQL statements, which load without `psql`.
fn dump_as_sql(database_url: &str) -> String {
    let mut dump = Command::new(deputy::testing::postgres_programs().unwrap().join("pg_dump"));
    let output = dump.args(["--inserts", "--no-owner", database_url]).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    let script = String::from_utf8(output.stdout).unwrap();
    let is_statement = |line: &&str| !(line.is_empty() || line.starts_with(['\\', '-']));
    script.lines().filter(is_statement).map(|line| format!("{line}\n")).collect()
}

/// Returns the management API's response for every list of records, keyed by path.
async fn answers(w: &World) -> Value {
    let (account, mut answers) = ("/v1/accounts/me", json!({}));
    let own = LISTS.split_whitespace().map(|list| format!("{account}/issuers/acme/{list}"));
    let shared = ["issuers", "api-keys", "webhooks", "events?limit=100"];
    let mut paths: Vec<_> = own.chain(shared.map(|list| format!("{account}/{list}"))).collect();
    paths.extend(["agents", "identities"].map(|list| format!("/acme/v1/admin/{list}")));
    paths.push("/acme/agent_registrations".into());
    while let Some(path) = paths.pop() {
        let answer = w.root_request(Method::GET, &path).bearer(&w.key).await.ok();
        let below: &[&str] = match path.rsplit('/').next().unwrap() {
            "agents" => &["verifiers", "activity", "trust"],
            "users" => &["passkeys", "links"],
            "organizations" => &["groups", "members"],
            "webhooks" => &["deliveries"],
            _ => &[],
        };
        for record in answer["data"].as_array().into_iter().flatten() {
            paths.extend(below.iter().map(|list| format!("{path}/{}/{list}", record.text("id"))));
        }
        answers[path] = answer;
    }
    answers
}

/// Creates every kind of record. Returns the credentials that [`credentials::assert_work`] checks.
/// The clock ends at [`START`].
async fn populate() -> (World, Value) {
    let settings = [PUBLIC_URL, ("event_retention_days", "30")];
    let w = World::start_with(START - 40 * 86_400, &settings).await;
    let veteran = w.agent().await;
    for days in [20, 20] {
        w.token(&veteran).await;
        w.clock.advance(Duration::days(days));
        w.run_jobs().await;
    }
    w.configure(json!({"client_registration": "open", "branding": {"color": "teal"}})).await;

    let ada = w.ada().await;
    let mut saved = json!({"administrator": w.administrator().await.save()});
    for part in [
        populate_agents(&w).await,
        populate_delegations(&ada).await,
        populate_agent_auth(&ada).await,
    ] {
        saved = merged(saved, part);
    }
    populate_directory(&w, &ada).await;
    // The file gets an issuer of its own, since it resets whatever it leaves out.
    assert_succeeds(w.apply("issuers.declared.roles.reader.scopes = ['read']", &[]).await);
    w.run_jobs().await;
    saved = merged(saved, queue_deliveries(&w).await);
    (saved["ada"], saved["api_key"]) =
        (ada.save(), w.with_api_key(&["*"], Some("acme")).await.key.into());
    saved["enrolment_link"] = w.enrolment_token(&w.user("new@example.com").await).await.into();
    (w, saved)
}

/// Creates agents that act as themselves, with every kind of credential and in several states.
async fn populate_agents(w: &World) -> Value {
    let (resource, role) = (w.resource(API, &["read", "write"]).await, w.role(&["read"]).await);
    let policy = json!({"scope_ceiling": ["read"], "allowed_audiences": [API]});
    let by_secret = w.agent_with(json!({"policy": policy, "metadata": {"team": ["a", 1.5]}})).await;
    let wallet =
        json!({"type": "wallet", "network": "eip155:1", "address": format!("0x{:040}", 1)});
    w.create(&format!("{}/verifiers", by_secret.path), wallet).await;
    let revoked = w.token(&by_secret).await;
    w.as_client(&by_secret, "/oauth/revoke", &[("token", &revoked)]).await.assert_status(200);

    let by_key = w.agent_with_key(&keys::client()).await;
    let assertion = w.client_assertion(&keys::client(), &by_key.id, json!({}));
    w.token(&by_key.with_credential(Credential::Assertion(assertion.clone()))).await;

    let body = keys::aid().registration(json!({"role_id": role}));
    let aid = keys::aid()
        .agent(&w.admin_request(Method::POST, "/agent_registrations").json(body).await.created());
    let request = w.public_request(Method::POST, "/agent_registrations/request");
    let applicant =
        request.json(AidKey::generate().registration(json!({}))).await.assert_status(202).body;

    let platform = json!({"jwks": keys::platform().jwks()});
    let platform =
        w.trusted_issuer_with("https://platform.example", &keys::platform(), platform).await;
    let workload = platform.workload(json!({}), json!({"sub": "job"})).await;

    let scim = w.scim().await;
    scim.group("Support", &[&scim.user("synced@example.com", json!({})).await]).await;

    let suspended = w.agent().await;
    let action = json!({"action": "suspend", "ids": [suspended.id], "reason": "a test"});
    w.post("/agent-actions", action).await.data();
    w.request_token(&suspended, &[]).await.assert_status(401);
    w.delete(&w.agent().await.path).await.assert_status(204);
    let create = w.post("/agents", json!({"name": "once"})).header("idempotency-key", "once");
    w.post("/keys/rotate", json!({})).await.data();
    json!({
        "resource": resource, "secret": by_secret.credentials(), "revoked_token": revoked,
        "suspended": suspended.credentials(), "key_agent": by_key.id, "spent_assertion": assertion,
        "aid_agent": aid.id, "aid_request": applicant["data"]["attributes"]["user_code"],
        "workload": workload.id, "platform_token": platform.sign(json!({}), json!({"sub": "job"})),
        "idempotent_agent": create.await.created()["id"],
        "own_tokens": [
            w.token(&by_secret).await, w.token(&workload).await, w.token(&aid).await,
            w.request_token(&aid, &[("requested_credential_type", "api_key")]).await.token(),
        ],
    })
}

/// Creates a user's grants to agents and applications, and requests that are still pending.
async fn populate_delegations(ada: &Browser) -> Value {
    let w = &ada.world;
    let (first, second) = (w.delegate_agent().await, w.delegate_agent().await);
    let tokens = w.redeem_code(&first, &ada.authorization_code(&first, &[]).await, &[]).await.ok();
    let chained = w.exchange(&second, &tokens.text("access_token"), &[]).await.token();
    let provider = w.trusted_issuer("https://idp.example.com").await;
    let vouched = w.exchange(&second, &provider.user_token(json!({})), &[]).await.token();

    let application = json!({"name": "Dashboard", "redirect_uris": [CALLBACK]});
    let application = w.post("/applications", application).await.created();
    let application =
        Agent::new(application.text("id"), Credential::Secret(application.text("client_secret")));
    let code = ada.authorization_code(&application, &[("scope", "openid read")]).await;
    let signed_in = w.redeem_code(&application, &code, &[]).await.ok();

    let client = json!({"client_name": "Notes", "redirect_uris": [CALLBACK]});
    let client = w
        .public_request(Method::POST, "/oauth/register")
        .json(client)
        .await
        .assert_status(201)
        .body;
    let sign_in = json!({"issuer": PLACEHOLDER_URL, "client_id": "deputy", "client_secret": credentials::SECRET});
    json!({
        "delegate": first.credentials(), "delegate_tokens": tokens,
        "application": application.credentials(), "application_tokens": signed_in,
        "delegated_tokens": [tokens["access_token"], chained, vouched, signed_in["access_token"]],
        "code": ada.authorization_code(&first, &[]).await, "device": w.start_device(&first, &[]).await.ok(),
        "registered_client": format!("{}:{}", client.text("client_id"), client.text("client_secret")),
        "provider": w.create("/trusted-issuers", sign_in).await,
    })
}

async fn populate_agent_auth(ada: &Browser) -> Value {
    let w = &ada.world;
    let input = json!({"type": "object", "properties": {"amount": {"type": "number"}}});
    let pay = w
        .create(
            "/capabilities",
            json!({"name": "pay", "input": input, "upstream_url": PLACEHOLDER_URL}),
        )
        .await;
    w.create("/capabilities", json!({"name": "read", "location": "https://api.example.com/read"}))
        .await;

    let host = Host { key: keys::host(), ..Host::unregistered(w) };
    let asked =
        json!({"capabilities": ["read", {"name": "pay", "constraints": {"amount": {"max": 10}}}]});
    let task = host.registration(&keys::task(), asked).await.ok();
    ada.approve(&task["approval"].text("user_code"), json!({"remember": true})).await.ok();
    let unfit = Host::preregistered(w, None).await.register_autonomous(json!(["pay"])).await;
    unfit.execute("pay", json!({"amount": "ten"})).await.assert_error(400, "invalid_request");
    let waiting = Host::unregistered(w).register_autonomous(json!(["pay"])).await;
    Host::preregistered(w, None).await.register_autonomous(json!(["read"])).await;
    let keyless = w.post("/hosts", json!({"name": "server"})).await.created();
    json!({
        "capability": pay, "task": task["agent_id"], "host": task["host_id"],
        "capability_request": waiting.registration["approval"]["user_code"],
        "host_enrollment": keyless["enrollment_token"],
    })
}

async fn populate_directory(w: &World, ada: &Browser) {
    let org =
        format!("/organizations/{}", w.create("/organizations", json!({"name": "Sales"})).await);
    let group =
        w.create(&format!("{org}/groups"), json!({"name": "Leads", "scopes": ["read"]})).await;
    let member = json!({"member_id": ada.user, "groups": [group]});
    w.post(&format!("{org}/members"), member).await.created();
}

/// Queues one delivery for a webhook and one for a resource. No job may run after this.
async fn queue_deliveries(w: &World) -> Value {
    let webhook = json!({
        "name": "SIEM", "url": PLACEHOLDER_URL, "events": ["agent.updated"],
        "auth": {"type": "bearer+signature", "bearer_token": credentials::SECRET},
    });
    let webhook = w.account_request(Method::POST, "/webhooks").json(webhook).await.created();
    let listener = json!({"identifier": "https://files.example.com", "name": "Files", "event_receiver_url": PLACEHOLDER_URL});
    let listener = w.create("/resources", listener).await;
    w.suspend(&w.agent().await).await;
    json!({"webhook": webhook["id"], "listener": listener})
}
