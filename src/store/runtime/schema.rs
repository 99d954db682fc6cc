//! Which schema holds Deputy, and which of the things in it are Deputy's.

use std::sync::LazyLock;

use sqlx::migrate::Migrator;

use crate::store::audit::access_log::days;
use crate::store::{Db, Result};

static MIGRATIONS: Migrator = sqlx::migrate!();

/// The names of the tables and of the functions that the migrations create.
pub static TABLES: LazyLock<Vec<&str>> =
    LazyLock::new(|| created("TABLE").chain(["_sqlx_migrations"]).collect());
pub static FUNCTIONS: LazyLock<Vec<&str>> = LazyLock::new(|| created("FUNCTION").collect());

pub fn is_ours(table: &str) -> bool {
    TABLES.contains(&table) || days::is_partition(table)
}

fn created(kind: &'static str) -> impl Iterator<Item = &'static str> {
    let lines = MIGRATIONS.iter().flat_map(|migration| migration.sql.as_str().lines());
    lines.filter_map(move |line| {
        let mut words = line.strip_prefix("CREATE ")?.split([' ', '(']);
        words.by_ref().take(3).find(|word| *word == kind)?;
        words.next()
    })
}

/// Says why Deputy must not use the session's schema, if it must not. Otherwise a changed
/// `search_path` would make an installation seem empty, and a second one would be set up beside it.
pub async fn find_problem(db: &mut Db, search_path: Option<&str>) -> Result<Option<String>> {
    // Another role's installation is no mistake, if this role cannot read it.
    let sql = "SELECT current_schema()::text, ARRAY(
                   SELECT nspname::text FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
                   WHERE relname IN ('keyring', 'audit_chains')
                     AND (has_table_privilege(c.oid, 'SELECT')
                          OR nspname = ANY (current_schemas(false)))
                   GROUP BY nspname HAVING count(*) = 2 ORDER BY nspname)";
    let (current, installed): (Option<String>, Vec<String>) =
        sqlx::query_as(sql).fetch_one(&mut *db).await?;
    let wanted = match search_path {
        Some(path) => first_schema_of(db, path).await?,
        None => current.clone(),
    };
    let is_installed = wanted.as_ref().is_some_and(|it| installed.contains(it));
    let path = search_path.unwrap_or("of this role");
    Ok(match (installed.first(), &wanted) {
        (Some(elsewhere), _) if !is_installed => Some(format!(
            "Deputy's tables are in the schema {elsewhere}, but the search path {path} does not \
             begin with it; set schema={elsewhere} in the URL. A second installation needs a role \
             or a database of its own"
        )),
        (_, None) => {
            Some(format!("the search path {path} has no schema that this role may use; create it"))
        }
        _ if wanted != current => Some(format!(
            "a pooler does not pass on the search path; run \
             `ALTER ROLE … SET search_path = {path}`, and restart the pooler"
        )),
        _ => None,
    })
}

async fn first_schema_of(db: &mut Db, search_path: &str) -> Result<Option<String>> {
    db.begin().await?;
    let set = "SELECT set_config('search_path', $1, true)";
    sqlx::query(set).bind(search_path).execute(&mut *db).await?;
    let first = sqlx::query_scalar("SELECT current_schema()::text").fetch_one(&mut *db).await?;
    db.commit().await?;
    Ok(first)
}

pub async fn current(db: &mut Db) -> Result<String> {
    Ok(sqlx::query_scalar("SELECT current_schema()::text").fetch_one(db).await?)
}

/// The current schema's tables, views and sequences, split by whose they are.
pub struct Relations {
    pub ours: Vec<String>,
    pub others: Vec<String>,
}

pub async fn relations(db: &mut Db) -> Result<Relations> {
    // A column's sequence goes with its table.
    let sql = "SELECT c.relname::text, coalesce(owner.relname, c.relname)::text
               FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
               LEFT JOIN pg_depend d ON c.relkind = 'S' AND d.objid = c.oid
                   AND d.classid = 'pg_class'::regclass AND d.deptype IN ('a', 'i')
               LEFT JOIN pg_class owner ON owner.oid = d.refobjid
               WHERE nspname = current_schema() AND c.relkind IN ('r', 'p', 'v', 'm', 'f', 'S')
               ORDER BY 1";
    let rows: Vec<(String, String)> = sqlx::query_as(sql).fetch_all(db).await?;
    let names = |ours| {
        rows.iter().filter(|(_, table)| is_ours(table) == ours).map(|row| row.0.clone()).collect()
    };
    Ok(Relations { ours: names(true), others: names(false) })
}

/// Whether a newer release has migrated the database, which may then have tables unknown here.
pub async fn is_newer(db: &mut Db) -> Result<bool> {
    let latest = MIGRATIONS.iter().map(|migration| migration.version).max();
    let sql = "SELECT EXISTS (SELECT FROM _sqlx_migrations WHERE version > $1)";
    Ok(sqlx::query_scalar(sql).bind(latest).fetch_one(db).await?)
}

/// Collects planner statistics. A restore includes none, so its first queries would be slow.
pub async fn analyze(db: &mut Db) -> Result<()> {
    let mut tables = relations(db).await?.ours;
    tables.retain(|name| TABLES.contains(&&**name));
    sqlx::raw_sql(sqlx::AssertSqlSafe(format!("ANALYZE {}", tables.join(", "))))
        .execute(db)
        .await?;
    Ok(())
}
