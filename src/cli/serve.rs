//! `serve`: starts the listeners and the background work, and drains them on a signal.

mod reloader;
mod systemd;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::net::TcpListener;
use tokio::signal::unix::{Signal, SignalKind, signal};

use super::ConfigFile;
use super::check::{self, Loaded};
use crate::admin::{Admin, Commands, Listener, Operator, Request, Watch};
use crate::bounds;
use crate::config::RegimeName;
use crate::edge::{Edge, ListenerKind, Sockets, Trust, Workers};
use crate::pages::Pages;
use crate::portal;
use crate::regime::all_sector::AllSector;
use crate::regime::finance::Finance;
use crate::relay::{Partner, Relay};
use crate::store::rocks::Upkeep;
use crate::store::{BrokenSeal, Storage};
use crate::telemetry::logging;
use reloader::Reloader;

const SWEEP_INTERVAL: Duration = Duration::from_mins(1);

pub fn run(file: &ConfigFile) -> Result<()> {
    let sockets = Sockets::inherit()?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    // Handle SIGHUP before loading. Otherwise a reload signal during startup would end the process.
    let hang_ups = runtime.block_on(async { signal(SignalKind::hangup()) })?;
    let loaded = check::load(&file.config)?;
    let _log = logging::start(loaded.setup.config.log);
    // Abort on any panic. After a panic during a call, the relay must not keep serving without
    // recording its history.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
    // The usual soft limit of 1,024 descriptors is far below `edge.max_connections`.
    let most = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most }).ok();
    runtime.block_on(serve(&file.config, loaded, sockets, hang_ups))
}

async fn serve(path: &Path, loaded: Loaded, mut sockets: Sockets, hang_ups: Signal) -> Result<()> {
    let Loaded { setup, registry, store_keys, partner, pages, console, .. } = loaded;
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let config = &setup.config;
    let partner_socket = sockets.take("partner", config.partner.listen)?;
    let pages_socket = sockets.take("pages", config.pages.listen)?;
    let admin_socket = sockets.take("admin", config.admin.listen)?;
    let leased_sockets = sockets.take_leased_lines(&config.dmz)?;
    config.dmz.log_exemptions();
    sockets.expect_all_taken()?;
    let workers = Workers::start(config.workers)?;
    let public = Edge::new(config.edge, workers.clone());
    // The admin listener runs on this thread, so that it answers while the workers are busy or
    // draining.
    let admin = Edge::new(config.edge, Workers::here());
    let cluster = config.postgres.as_ref();
    let local = Storage::open_local(&config.data_dir, cluster, &store_keys, BrokenSeal::Refuse)?;
    let store = Storage::open(local, config, &store_keys).await?;
    let operator_socket = Listener::bind(&config.data_dir)?;
    let upkeep = Upkeep::start(store.clone(), config.history.clone());
    tracing::info!(
        partner = %partner_socket.local_addr()?,
        pages = %pages_socket.local_addr()?,
        admin = %admin_socket.local_addr()?,
        "serving",
    );

    let relay = Arc::new(Relay::new(setup, registry, store_keys, store.store()));
    let judges: Vec<_> = console.iter().chain([&partner]).cloned().collect();
    for trust in &judges {
        tokio::spawn(Arc::clone(trust).follow_crls());
    }
    let crls = move || judges.iter().flat_map(|trust| trust.crl_expiries()).collect();
    let watch = Watch::start(Arc::clone(&relay), crls);
    relay.refresh_registry().await?;
    if let Some(cluster) = &store.cluster {
        relay.follow(cluster).await;
    }
    portal::start(&relay);
    tokio::spawn(sweep(Arc::clone(&relay)));
    relay.setup().watch_providers();
    let reloader = Box::new(Reloader::new(path, &relay, &partner, &pages, console.clone())?);
    for (kind, socket) in
        leased_sockets.into_iter().chain([(ListenerKind::Partner, partner_socket)])
    {
        serve_partners(&public, kind, socket, &partner, &relay);
    }
    let pages_bytes = relay.setup().config.pages.max_memory_bytes;
    public.serve(
        ListenerKind::Pages,
        pages_socket,
        Some(pages),
        pages_bytes,
        Pages(Arc::clone(&relay)),
    );
    let commands = Arc::new(Commands {
        relay: Arc::clone(&relay),
        store,
        watch: Arc::clone(&watch),
        reloader,
        loading: ().into(),
    });
    tokio::spawn(operator_socket.serve(Arc::clone(&commands)));
    tokio::spawn(reload_on(hang_ups, commands));
    admin.serve(
        ListenerKind::Admin,
        admin_socket,
        console,
        bounds::ADMIN_MEMORY_BYTES,
        Admin(watch),
    );
    tokio::spawn(systemd::report(Arc::clone(&relay), workers));

    tokio::select! {
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
    }
    relay.begin_draining();
    systemd::stopping();
    tokio::time::sleep(relay.setup().config.edge.drain_delay).await;
    tracing::info!("draining");
    if !public.drain().await {
        tracing::warn!(
            "some calls were cut off at `edge.drain_timeout`, and are recorded as abandoned"
        );
    }
    futures_util::future::join_all(relay.setup().providers.values().map(|it| it.sign_off())).await;
    relay.store.close().await;
    upkeep.finish().await;
    tracing::info!("stopped");
    Ok(())
}

fn serve_partners(
    edge: &Edge,
    kind: ListenerKind,
    socket: TcpListener,
    trust: &Arc<Trust>,
    relay: &Arc<Relay>,
) {
    let (setup, trust, relay) = (relay.setup(), Some(Arc::clone(trust)), Arc::clone(relay));
    let bytes = setup.config.partner.max_memory_bytes;
    match setup.config.regime {
        RegimeName::AllSector => {
            edge.serve(kind, socket, trust, bytes, Partner { relay, regime: AllSector });
        }
        RegimeName::Finance => {
            edge.serve(kind, socket, trust, bytes, Partner { relay, regime: Finance });
        }
    }
}

async fn reload_on(mut signals: Signal, commands: Arc<Commands>) {
    while signals.recv().await.is_some() {
        // The reload logs its own outcome.
        commands.run(Request::Reload, Operator::of_this_process()).await.ok();
    }
}

async fn sweep(relay: Arc<Relay>) {
    loop {
        tokio::time::sleep(SWEEP_INTERVAL).await;
        relay.setup().limits.sweep();
    }
}
