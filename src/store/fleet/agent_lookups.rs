//! Looks up agents' names, models and scopes, for logs, searches and suggestions.

use std::collections::HashMap;

use crate::domain::common::id::{AgentId, IssuerId};
use crate::store::runtime::listing::contains_pattern;
use crate::store::{Db, Result};

/// Includes deleted agents, which the logs still mention.
pub async fn all_names(
    db: &mut Db,
    issuer: IssuerId,
    ids: &[AgentId],
) -> Result<HashMap<AgentId, String>> {
    let sql = "SELECT id, name FROM agents WHERE issuer_id = $1 AND id = ANY ($2)";
    let query = sqlx::query_as(sql).persistent(false).bind(issuer).bind(ids);
    Ok(query.fetch_all(db).await?.into_iter().collect())
}

/// The model of each of these agents that has one.
pub async fn models(
    db: &mut Db,
    issuer: IssuerId,
    ids: &[AgentId],
) -> Result<HashMap<AgentId, String>> {
    let sql =
        "SELECT id, model FROM agents WHERE issuer_id = $1 AND id = ANY ($2) AND model IS NOT NULL";
    let query = sqlx::query_as(sql).persistent(false).bind(issuer).bind(ids);
    Ok(query.fetch_all(db).await?.into_iter().collect())
}

/// Finds agents by their whole name. If none has that spelling, any letter case will
/// do. Deleted agents are found only if no other is.
pub async fn find_ids_by_name(
    db: &mut Db,
    issuer: IssuerId,
    name: &str,
    limit: i64,
) -> Result<Vec<AgentId>> {
    let sql = "SELECT id FROM (
                   SELECT id, rank() OVER (ORDER BY status = 'deleted', name <> $2) FROM agents
                   WHERE issuer_id = $1 AND lower(name) = lower($2)) AS named
               WHERE rank = 1 ORDER BY id DESC LIMIT $3";
    let query = sqlx::query_scalar(sql).persistent(false).bind(issuer).bind(name);
    Ok(query.bind(limit).fetch_all(db).await?)
}

/// The models that contain `text`, each with its number of agents, the most used first.
pub async fn search_models(
    db: &mut Db,
    issuer: IssuerId,
    text: &str,
    limit: i64,
) -> Result<Vec<(String, i64)>> {
    let sql = "SELECT * FROM (SELECT model, count(*) FROM agents
                              WHERE issuer_id = $1 AND model IS NOT NULL AND status <> 'deleted'
                              GROUP BY model OFFSET 0) AS models
               WHERE model ILIKE $2 ORDER BY lower(model) <> lower($3), count DESC LIMIT $4";
    let query = sqlx::query_as(sql).persistent(false).bind(issuer);
    Ok(query.bind(contains_pattern(Some(text))).bind(text).bind(limit).fetch_all(db).await?)
}

/// Some of the scopes that the issuer's newest agents have.
pub async fn recent_scopes(db: &mut Db, issuer: IssuerId, limit: i64) -> Result<Vec<String>> {
    let sql = "SELECT DISTINCT unnest(scopes) FROM (
                   SELECT scopes FROM agents WHERE issuer_id = $1 AND status <> 'deleted'
                     AND origin IN ('managed', 'aid') ORDER BY id DESC LIMIT 500) AS newest
               ORDER BY 1 LIMIT $2";
    Ok(sqlx::query_scalar(sql).persistent(false).bind(issuer).bind(limit).fetch_all(db).await?)
}
