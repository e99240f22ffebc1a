//! A provider: its link for the relay, and its login page or app for subjects.

mod app;
mod card_terms;
mod json;
mod link;
mod login;
pub mod page;
mod telegram;
mod tickets;
mod xml;

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Result;
use serde_json::{Value, json};

use self::app::App;
use self::link::Link;
use self::login::Login;
use self::tickets::Tickets;
use crate::cast::{Flow, Provider, Wire};
use crate::data::Records;
use crate::manifest::Identity;
use crate::stage::{Servers, Stage};
use crate::web::{Client, tls};

/// State shared by one provider's servers.
struct Office {
    provider: &'static Provider,
    records: Records,
    tickets: Tickets,
    notices: PathBuf,
}

pub fn join(stage: &mut Stage, provider: &'static Provider) -> Result<()> {
    let identity = stage.register(&provider.institution, "provider")?;
    let ca = stage.tls_ca.files.cert.clone();
    let office = Arc::new(Office {
        provider,
        records: Records::of(provider)?,
        tickets: Tickets::default(),
        notices: stage.folder.path("notices.jsonl"),
    });
    let link_tls = provider.mutual_tls.then(|| tls::server(&identity, Some(&ca))).transpose()?;
    let link_url = stage.serve(link_tls, Link(office.clone()))?;
    let data_url = stage.backend_of(provider).unwrap_or_else(|| link_url.clone());
    let (login_url, login) = serve_login(stage, office.clone(), &identity, &data_url)?;
    let servers = Servers { link_url, login_url, own_format: serve_own_format(stage, office)? };
    let config = stage.add_provider(provider, identity, servers)?;
    config["versions"] = json!(provider.versions());
    config["login"] = login;
    Ok(())
}

/// If the provider does not use the standard's JSON, starts a server for the provider's format.
/// Returns that server's address and the mapping.
fn serve_own_format(
    stage: &mut Stage,
    office: Arc<Office>,
) -> Result<Option<(String, &'static str)>> {
    Ok(match office.provider.wire {
        Wire::Json => None,
        Wire::Xml => Some((stage.serve(None, xml::Inquiries(office))?, xml::MAPPING)),
        Wire::Telegram => {
            let (url, server) = telegram::listen(office)?;
            stage.servers.spawn(server);
            Some((url, telegram::MAPPING))
        }
    })
}

/// Returns the login page's URL and the provider's `login` setting.
fn serve_login(
    stage: &mut Stage,
    office: Arc<Office>,
    identity: &Identity,
    data_url: &str,
) -> Result<(String, Value)> {
    let tls = Some(tls::server(identity, None)?);
    match office.provider.flow {
        Flow::Web => {
            let site = Login { office, pages_url: stage.node.pages_url.clone() };
            let url = stage.serve(tls, site)? + "/login";
            let setting = json!({ "flow": "web", "url": url });
            Ok((url, setting))
        }
        Flow::App => {
            let site = App {
                office,
                client: Client::new(&stage.tls_ca.files.cert, Some(identity))?,
                partner_url: stage.node.partner_url.clone(),
                data_url: data_url.into(),
            };
            let setting = json!({
                "flow": "app",
                "app_scheme_ios": "mydataProviderApp01://consent",
                "install_url_ios": "https://store.example/ios/appcard",
                "app_scheme_android": "appcard://consent",
                "install_url_android": "https://store.example/android/appcard",
            });
            Ok((stage.serve(tls, site)? + "/login", setting))
        }
    }
}
