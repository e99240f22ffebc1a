//! Compares a cluster node with a relay on the embedded store, and measures PostgreSQL's cost.

use std::fs;
use std::process::Command;
use std::time::Duration;

use anyhow::{Result, ensure};

use crate::database::Database;
use crate::figure::Figure;
use crate::load::{Load, Outcome};
use crate::manifest::text;
use crate::peers::{Peer, TICK};
use crate::recipient::Work;
use crate::stage::{Plan, Stage};

const HISTORY_BYTES: &str = "
    SELECT sum(pg_total_relation_size(relid)) / (SELECT sum(next) FROM relay.chains)
    FROM pg_partition_tree('relay.history')";
const CONSENT_BYTES: &str = "
    SELECT sum(pg_total_relation_size('relay.' || name)) / (SELECT count(*) FROM relay.consents)
    FROM unnest('{consents, latest, by_subject}'::text[]) AS name";

/// `relay` is declared before `stage`, so that the relay stops before its files are deleted.
struct Side {
    relay: Peer,
    stage: Stage,
}

/// PostgreSQL runs on the load generator's cores. The relay connects to PostgreSQL over TLS.
pub async fn measure(plan: Plan, load: Load, rounds: usize) -> Result<()> {
    let (plan, mut database) = (Plan { keep: false, ..plan }, Database::start());
    let stage = Stage::set(plan).await?;
    let embedded = Side { relay: start(&stage)?, stage };
    let stage = Stage::set(plan).await?;
    migrate(&stage, &mut database)?;
    let mut node = Side { relay: start(&stage)?, stage };
    node.stage.recipient.expect_token_check(&node.relay).await?;

    compare("A node beside the embedded store", &embedded, &node, &database, load, rounds).await?;
    let [history, consent] =
        [HISTORY_BYTES, CONSENT_BYTES].map(|sql| database.sql(sql).parse::<f64>());
    println!(
        "  in PostgreSQL, with indexes: {:.0} bytes a record, {:.0} a consent",
        history?, consent?
    );

    let scheduled = Load { work: Work::Scheduled, ..load };
    compare("Scheduled transfers, one round", &embedded, &node, &database, scheduled, 0).await?;

    let config = fs::read_to_string(node.stage.path("relay.toml"))?;
    node.restart(&format!("{config}wait_for_history = true\n"))?;
    compare("With `wait_for_history`", &embedded, &node, &database, load, rounds).await?;

    node.restart(&config)?;
    let refresh = Load { work: Work::Refresh, ..load };
    compare("Token refreshes", &embedded, &node, &database, refresh, rounds).await
}

impl Side {
    fn restart(&mut self, config: &str) -> Result<()> {
        self.relay.stop();
        fs::write(self.stage.path("relay.toml"), config)?;
        self.relay = start(&self.stage)?;
        Ok(())
    }
}

/// The load generator yields its core to PostgreSQL when it can. For a fair comparison, it must
/// behave the same way with the embedded store.
fn start(stage: &Stage) -> Result<Peer> {
    let mut relay = Peer::relay(stage)?;
    relay.shares_cores = true;
    Ok(relay)
}

async fn compare(
    title: &str,
    embedded: &Side,
    node: &Side,
    database: &Database,
    load: Load,
    rounds: usize,
) -> Result<()> {
    let mut found = Vec::new();
    for _ in 0..=rounds {
        let alone = load.run(&embedded.stage.recipient, &embedded.relay).await?;
        let before = cpu(database)?;
        let shared = load.run(&node.stage.recipient, &node.relay).await?;
        let calls = f64::from(u32::try_from(shared.served.len())?);
        found.push((
            alone,
            shared,
            cpu(database)?.saturating_sub(before).as_secs_f64() * 1e6 / calls,
        ));
    }
    // The first round is a warm-up and is not counted, unless it is the only round.
    let figure = |measure: fn(&(Outcome, Outcome, f64)) -> f64| {
        found[rounds.min(1)..].iter().map(measure).collect::<Figure>()
    };
    println!("\n{title}\n  {:12}{:>24}{:>26}", "", "CPU µs a call", "calls a second");
    println!(
        "  {:12}{:>24.1}{:>26.0}",
        "embedded",
        figure(|it| it.0.cpu_micros),
        figure(|it| it.0.per_second)
    );
    println!(
        "  {:12}{:>24.1}{:>26.0}",
        "node",
        figure(|it| it.1.cpu_micros),
        figure(|it| it.1.per_second)
    );
    println!("  {:12}{:>24.1}", "PostgreSQL", figure(|it| it.2));
    println!(
        "  the node's CPU: {} times the embedded store's",
        figure(|it| it.1.cpu_micros / it.0.cpu_micros)
    );
    Ok(())
}

fn migrate(stage: &Stage, database: &mut Database) -> Result<()> {
    for name in ["server.crt", "server.key"] {
        database.write(name, &fs::read(stage.path("identity.pem"))?);
    }
    for setting in ["ssl = on", "shared_buffers = '512MB'"] {
        database.sql(&format!("ALTER SYSTEM SET {setting}"));
    }
    database.stop(rustix::process::Signal::INT);
    database.launch();

    let ca = text(&stage.manifest["tls_ca"]["cert"])?;
    let table = format!("\n[postgres]\nurl = '{}'\ntls.ca_file = '{ca}'\n", database.url());
    let config = stage.path("relay.toml");
    fs::write(&config, fs::read_to_string(&config)? + &table)?;
    let mut command = Command::new(env!("CARGO_BIN_EXE_mydata-relay"));
    let output = command.args(["store", "migrate", "--config"]).arg(config).output()?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    // Finish the migration's background work, so that the rounds do not include its cost.
    database.sql("VACUUM ANALYZE");
    database.sql("CHECKPOINT");
    Ok(())
}

/// The CPU time of the PostgreSQL server and all its children, including children that have exited.
fn cpu(database: &Database) -> Result<Duration> {
    let (server, mut ticks) = (database.pid().to_string(), 0);
    for process in fs::read_dir("/proc")?.flatten() {
        let Ok(stat) = fs::read_to_string(process.path().join("stat")) else { continue };
        let fields: Vec<_> =
            stat.rsplit(')').next().unwrap_or_default().split_whitespace().collect();
        if process.file_name() == *server || fields.get(1) == Some(&&*server) {
            ticks += fields
                .iter()
                .skip(11)
                .take(4)
                .map(|it| it.parse::<u32>())
                .sum::<Result<u32, _>>()?;
        }
    }
    Ok(TICK * ticks)
}
