//! Sends load to a sandbox that is already running, and so to any backend behind its relay.

use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use mydata_relay::bench::proxies::Held;
use serde_json::Value;

use crate::load::Load;
use crate::manifest::{self, SANDBOX, text};
use crate::peers::Peer;
use crate::recipient::{Recipient, Work};
use crate::rounds::compare;

/// Gets each subject's consent at the JSON bank, and requests the transactions of their deposits.
pub async fn measure(dir: &Path, load: Load, rounds: usize) -> Result<()> {
    let manifest = manifest::read(dir)?;
    ensure!(manifest["regime"] == "finance", "the load is for a sandbox of the finance regime");
    let list = |name: &str| manifest[name].as_array().map_or(&[][..], Vec::as_slice);
    let bank =
        list("providers").iter().find(|it| it["industry"] == "bank" && it["adapter"] == "json");
    let bank = text(&bank.context("the sandbox has no JSON bank")?["org_code"])?;
    let pid = manifest["nodes"][0]["pid"].as_u64().context("the sandbox names no relay")?;
    let relay = Peer::running(manifest::address(&manifest, "partner_url")?.port(), pid.try_into()?);
    let mut recipient = Recipient::of(&manifest)?;
    let mut stream = recipient.connect(&relay).await.context("the sandbox is not running")?;
    for subject in 0..list("subjects").len() {
        let (held, mut reply) = (consent(dir, bank, subject)?, Vec::new());
        let body = recipient.call(&mut stream, Work::Accounts, &held, &mut reply).await?;
        let reply: Value = serde_json::from_slice(&reply[body..])?;
        // 첨부3: types 1001 to 1999 are deposits. Skip accounts with a `seqno`, because the call
        // would have to include it.
        let deposits = reply["account_list"].as_array().into_iter().flatten().filter(|account| {
            account["seqno"].is_null()
                && text(&account["account_type"]).is_ok_and(|it| it.starts_with('1'))
        });
        for deposit in deposits {
            let account = text(&deposit["account_num"])?.to_owned();
            recipient.held.push(Held { account, ..held.clone() });
        }
    }
    ensure!(!recipient.held.is_empty(), "은행-001 lists no deposit of any subject");
    let title = format!("은행-004 for {} accounts at {bank}", recipient.held.len());
    compare(&title, &[(&recipient, &relay)], load, rounds).await.map(drop)
}

fn consent(dir: &Path, provider: &str, subject: usize) -> Result<Held> {
    let mut token = Command::new(SANDBOX);
    token.args(["token", "--provider", provider, "--subject", &subject.to_string(), "--dir"]);
    let output = token.arg(dir).output()?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let reply: Value = serde_json::from_slice(&output.stdout)?;
    let access_token = text(&reply["access_token"])?.to_owned();
    Ok(Held { provider: provider.to_owned(), access_token, ..Held::default() })
}
