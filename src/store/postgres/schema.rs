//! The schema's versions, and the rights that a node needs in it.

use anyhow::{Context, Result, ensure};

use super::session::Session;
use crate::config::PostgresConfig;
use crate::store::state::tables::{FAMILIES, HISTORY};

/// A released one never changes. A new one goes last.
const MIGRATIONS: &[&str] =
    &[include_str!("migrations/001.sql"), include_str!("migrations/002.sql")];

/// The table that stands for a column family.
pub fn table(family: &str) -> String {
    format!("relay.{}", family.replace('-', "_"))
}

/// The column families that are tables of keys and values in PostgreSQL too.
pub fn families() -> impl Iterator<Item = &'static str> {
    FAMILIES.iter().copied().filter(|family| *family != HISTORY)
}

/// Blocks. Call it before a node's own store is opened, which writes to it. A database that is out of
/// reach is left to whoever needs it.
pub fn refuse_later(config: Option<&PostgresConfig>) -> Result<()> {
    let session = config.and_then(|config| Session::open(config).ok());
    session.map_or(Ok(()), |session| session.version().map(drop))
}

impl Session {
    /// Brings the schema up to this release's version, and gives that. A schema that is there
    /// already takes no right to change it.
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
            upgraded.context("cannot migrate the schema; run `store prepare` as its owner")?;
        }
        Ok(MIGRATIONS.len())
    }

    /// For commands that only read, which can read every earlier schema.
    pub fn expect_schema(&self) -> Result<()> {
        ensure!(
            self.version()? > 0,
            "the database has no schema: start a node, or run `store prepare`"
        );
        Ok(())
    }

    /// Gives `role` what a node needs. It can add to the history, but not change or delete it.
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
            "the schema has version {version}, of a later release"
        );
        Ok(version)
    }
}
