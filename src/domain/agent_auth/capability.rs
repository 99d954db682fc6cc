//! A capability: one thing that an agent can be granted and then execute.

use boon::{Compiler, SchemaIndex, Schemas, SchemeUrlLoader};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use utoipa::ToSchema;

use crate::domain::Invalid;
use crate::domain::id::{CapabilityId, IssuerId};
use crate::domain::scope::Scope;
use crate::domain::text::{FreeObject, HttpUrl, Note};
use crate::domain::time::Stamps;

#[derive(Debug, Clone, Serialize, ToSchema)]
pub struct Capability {
    pub id: CapabilityId,
    pub issuer_id: IssuerId,
    #[serde(flatten)]
    pub spec: CapabilitySpec,
    #[serde(flatten)]
    pub stamps: Stamps,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct CapabilitySpec {
    /// Letters, digits, `_`, `-` and `.`. Fixed at creation. It is also the scope of the token
    /// that the upstream gets.
    pub name: Scope,
    pub description: Option<Note>,
    /// A JSON Schema that the arguments must fit.
    pub input: Option<FreeObject>,
    /// A JSON Schema, which is only published.
    pub output: Option<FreeObject>,
    /// Where Deputy posts the arguments once it has checked them.
    pub upstream_url: Option<HttpUrl>,
    /// Where agents call it themselves.
    pub location: Option<HttpUrl>,
    /// Whether it is listed to callers whom nobody has approved.
    #[serde(default = "yes")]
    pub public: bool,
}

fn yes() -> bool {
    true
}

impl CapabilitySpec {
    pub fn check(&self) -> Result<(), Invalid> {
        if !self.name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-.".contains(&byte)) {
            return Err(Invalid::new("name", "must be letters, digits, `_`, `-` or `.`"));
        }
        if self.upstream_url.is_some() == self.location.is_some() {
            return Err(Invalid::new("upstream_url", "or else location is required, but not both"));
        }
        for (field, schema) in [("input", &self.input), ("output", &self.output)] {
            let unusable =
                |why| Invalid::new(field, format!("is not a JSON Schema that stands alone: {why}"));
            schema.as_ref().map(Schema::compile).transpose().map_err(unusable)?;
        }
        Ok(())
    }
}

pub struct Schema(Schemas, SchemaIndex);

impl Schema {
    pub fn compile(schema: &FreeObject) -> Result<Self, String> {
        const NAME: &str = "schema:///capability";
        let (mut compiler, mut schemas) = (Compiler::new(), Schemas::new());
        // It knows no scheme, so a `$ref` reads no file and no URL.
        compiler.use_loader(Box::new(SchemeUrlLoader::new()));
        let describe = |error| one_line(&format!("{error:#}"));
        compiler.add_resource(NAME, json!(schema)).map_err(describe)?;
        let index = compiler.compile(NAME, &mut schemas).map_err(describe)?;
        Ok(Self(schemas, index))
    }

    pub fn check(&self, value: &Value) -> Result<(), String> {
        self.0
            .validate(value, self.1)
            .map_err(|error| one_line(error.to_string().split_once('\n').unwrap_or_default().1))
    }
}

fn one_line(report: &str) -> String {
    let lines: Vec<_> =
        report.lines().take(5).map(|line| line.trim_start_matches([' ', '-'])).collect();
    lines.join("; ").chars().take(600).collect()
}
