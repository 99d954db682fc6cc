//! A SCIM client with the least permission that SCIM needs.

use super::*;

pub const USER_SCHEMA: &str = "urn:ietf:params:scim:schemas:core:2.0:User";
pub const GROUP_SCHEMA: &str = "urn:ietf:params:scim:schemas:core:2.0:Group";
pub const ENTERPRISE: &str = "urn:ietf:params:scim:schemas:extension:enterprise:2.0:User";

#[derive(Clone)]
pub struct Scim(pub World);

impl World {
    pub async fn scim(&self) -> Scim {
        Scim(self.with_api_key(&["issuers.users:write"], Some(&self.slug)).await)
    }
}

impl Scim {
    pub fn request(&self, method: Method, path: &str) -> Call {
        self.0.admin_request(method, &format!("/scim/v2{path}"))
    }

    pub fn send(&self, method: Method, path: &str, body: Value) -> Call {
        let call = self.request(method, path);
        call.header("content-type", "application/scim+json; charset=utf-8").body(body.to_string())
    }

    pub fn get(&self, path: &str) -> Call {
        self.request(Method::GET, path)
    }

    pub fn delete(&self, path: &str) -> Call {
        self.request(Method::DELETE, path)
    }

    pub fn search(&self, endpoint: &str, filter: &str) -> Call {
        self.get(&format!(
            "{endpoint}?{}",
            serde_urlencoded::to_string([("filter", filter)]).unwrap()
        ))
    }

    pub fn patch(&self, path: &str, operations: Value) -> Call {
        let schemas = ["urn:ietf:params:scim:api:messages:2.0:PatchOp"];
        self.send(Method::PATCH, path, json!({"schemas": schemas, "Operations": operations}))
    }

    pub fn replace(&self, path: &str, attribute: &str, value: impl Into<Value>) -> Call {
        self.patch(path, json!([{"op": "replace", "path": attribute, "value": value.into()}]))
    }

    pub fn set_active(&self, user: &str, active: bool) -> Call {
        self.replace(&format!("/Users/{user}"), "active", active)
    }

    /// Returns the new user's id.
    pub async fn user(&self, username: &str, more: Value) -> String {
        let body = merged(json!({"schemas": [USER_SCHEMA], "userName": username}), more);
        self.send(Method::POST, "/Users", body).await.assert_status(201).body.text("id")
    }

    /// Returns the new group's path.
    pub async fn group(&self, name: &str, users: &[&str]) -> String {
        let body =
            json!({"schemas": [GROUP_SCHEMA], "displayName": name, "members": members(users)});
        format!(
            "/Groups/{}",
            self.send(Method::POST, "/Groups", body).await.assert_status(201).body.text("id")
        )
    }

    /// `op` is `add`, `remove` or `replace`.
    pub fn change_members(&self, group: &str, op: &str, users: &[&str]) -> Call {
        self.patch(group, json!([{"op": op, "path": "members", "value": members(users)}]))
    }

    pub async fn member_ids(&self, group: &str) -> Value {
        column(self.get(group).await.ok()["members"].as_array().unwrap(), "value")
    }
}

pub fn members(users: &[&str]) -> Value {
    users.iter().map(|id| json!({"value": id})).collect()
}

impl Reply {
    /// Asserts an error in SCIM's format. `""` means no `scimType`.
    #[track_caller]
    pub fn assert_scim_error(self, status: u16, scim_type: &str) -> Self {
        let sent = (
            self.status,
            self.body["scimType"].as_str().unwrap_or_default(),
            self.header("content-type"),
        );
        assert_eq!(sent, (status, scim_type, "application/scim+json"), "{self:?}");
        let schemas = ["urn:ietf:params:scim:api:messages:2.0:Error"];
        self.body.assert_has(json!({"schemas": schemas, "status": status.to_string()}));
        assert!(!self.body.text("detail").is_empty());
        self
    }

    /// One attribute of each resource in a SCIM list.
    #[track_caller]
    pub fn resources(self, attribute: &str) -> Value {
        column(self.ok()["Resources"].as_array().unwrap(), attribute)
    }
}
