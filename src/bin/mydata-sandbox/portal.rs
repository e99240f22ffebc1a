//! The portal (종합포털): the certificate and credential with which it calls the relay.

use anyhow::Result;
use serde_json::json;

use crate::cast::PORTAL;
use crate::stage::Stage;

pub fn join(stage: &mut Stage) -> Result<()> {
    let identity = stage.register(&PORTAL, "portal")?;
    let service = json!({ "name": PORTAL.name, "redirect_uris": [], "app_schemes": [] });
    stage.manifest.portal = stage.register_service(&PORTAL, identity, "portalclient", service)?;
    Ok(())
}
