//! The schema's versions, and the privileges that a node needs in the schema.

use anyhow::{Context, Result, ensure};

use super::session::Session;
use crate::config::PostgresConfig;
use crate::store::state::tables::{FAMILIES, HISTORY};

/// A released migration never changes. A new migration goes last.
const MIGRATIONS: &[&str] =
    &[include_str!("migrations/001.sql"), include_str!("migrations/002.sql")];

/// The name of the table that corresponds to a column family.
pub fn table(family: &str) -> String {
    format!("relay.{}", family.replace('-', "_"))
}

/// The column families that are tables of keys and values in PostgreSQL too.
pub fn families() -> impl Iterator<Item = &'static str> {
    FAMILIES.iter().copied().filter(|family| *family != HISTORY)
}

/// Upgrades an earlier release's schema, and fails on a later release's. Call this before opening a
/// node's own store: after that, the earlier release can no longer start. An unreachable or empty
/// database is not an error here, because joining the cluster deals with both. Blocks.
pub fn settle_version(config: Option<&PostgresConfig>) -> Result<()> {
    let Some(session) = config.and_then(|config| Session::open(config).ok()) else { return Ok(()) };
    if session.version()? > 0 {
        session.upgrade()?;
    }
    Ok(())
}

impl Session {
    /// Upgrades the schema to this release's version, and returns that version. If the schema is
    /// already current, no privilege to change the schema is needed.
    pub fn upgrade(&self) -> Result<usize> {
        if self.version()? < MIGRATIONS.len() {
            let upgraded = self.transaction(|| {
                self.script("SET LOCAL lock_timeout = 0")?;
                self.lock("versions", b"")?;
                self.script(
                    "CREATE SCHEMA IF NOT EXISTS relay;
                     CREATE TABLE IF NOT EXISTS relay.versions
                         (version integer PRIMARY KEY, at timestamptz NOT NULL DEFAULT now())",
                )?;
                for (migration, version) in MIGRATIONS.iter().zip(1_i32..).skip(self.version()?) {
                    self.script(migration)?;
                    self.query("INSERT INTO relay.versions VALUES ($1)", &[&version])?;
                }
                anyhow::Ok(())
            });
            upgraded
                .context("cannot migrate the schema; run `store prepare` as the schema's owner")?;
        }
        Ok(MIGRATIONS.len())
    }

    /// Checks that a schema exists. Read-only commands can read every earlier schema version.
    pub fn expect_schema(&self) -> Result<()> {
        ensure!(
            self.version()? > 0,
            "the database has no schema: start a node, or run `store prepare`"
        );
        Ok(())
    }

    /// Grants `role` the privileges that a node needs. The role can add to the history, but cannot
    /// change or delete the history.
    pub fn grant(&self, role: &str) -> Result<()> {
        let role: String = self.one("SELECT quote_ident($1)", &[&role])?.try_get(0)?;
        let state = families().map(table).collect::<Vec<_>>().join(", ");
        self.script(&format!(
            "GRANT USAGE ON SCHEMA relay TO {role};
             GRANT SELECT ON relay.versions, relay.weeks TO {role};
             GRANT SELECT, INSERT ON relay.history TO {role};
             GRANT SELECT, INSERT, UPDATE ON relay.nodes, relay.chains, relay.lead TO {role};
             GRANT SELECT, INSERT, UPDATE, DELETE ON {state}, relay.events, relay.rates TO {role};
             GRANT EXECUTE ON FUNCTION relay.open_week, relay.drop_week TO {role}"
        ))
    }

    fn version(&self) -> Result<usize> {
        let exists = "SELECT FROM pg_tables WHERE schemaname = 'relay' AND tablename = 'versions'";
        if self.query(exists, &[])?.is_empty() {
            return Ok(0);
        }
        let version = self.query("SELECT FROM relay.versions", &[])?.len();
        ensure!(
            version <= MIGRATIONS.len(),
            "the schema has version {version}, from a later release"
        );
        Ok(version)
    }
}
