//! The finance part of `demo`: one consent from grant to withdrawal. Each step's result is verified
//! and printed.

use anyhow::{Context, Result, bail, ensure};
use jiff::ToSpan;
use serde_json::{Value, json};
use tokio::process::Command;

use super::consent::{self, Choices};
use super::recipient::Recipient;
use super::signed;
use crate::cast::{PROVIDERS, RECIPIENTS};
use crate::data;
use crate::manifest::Manifest;
use crate::stage::relay_program;
use crate::web::Reply;

const ACCOUNTS: &str = "/v1/bank/accounts";
const TRANSACTIONS: &str = "/v1/bank/accounts/deposit/transactions";
const ROWS_SHOWN: usize = 3;

pub async fn tell(manifest: &Manifest) -> Result<()> {
    let bank = PROVIDERS[0].institution.org_code;
    let mut recipient = Recipient::new(manifest, 0, bank)?;
    let mut other = Recipient::new(manifest, 1, bank)?;
    println!(
        "A real relay is serving {}. All other parties are simulated.\n",
        recipient.provider.name
    );

    let token = &get_token(manifest, &mut recipient).await?;
    let (consented, unconsented) = list_accounts(&mut recipient, token).await?;

    let reply = recipient.post(token, TRANSACTIONS, last_month(&consented)?).await?;
    let reply = step("4. Transactions  of the consented account", &reply, "00000")?;
    let rows = rows(&reply, "trans_list");
    ensure!(rows.len() == ROWS_SHOWN, "expected {ROWS_SHOWN} transactions, got {}", rows.len());
    for row in rows {
        ensure!(row.get("trans_memo").is_none(), "the relay sent a memo without an opt-in");
        let sign = if row["trans_type"] == "03" { '+' } else { '-' };
        let amount = format!("{sign}{}", text(row, "trans_amt"));
        let (time, balance) = (text(row, "trans_dtime"), text(row, "balance_amt"));
        println!("     {time} {amount:>9}원  balance {balance}원  (memo withheld: no opt-in)");
    }

    let reply = recipient.post(token, TRANSACTIONS, last_month(&unconsented)?).await?;
    step("5. Refused       an account outside the consent", &reply, "40105")?;
    let reply = other.list(token, ACCOUNTS).await?;
    step("6. Refused       the token, with another's certificate", &reply, "40103")?;
    step("7. Withdrawal    the consent is revoked", &recipient.revoke(token).await?, "00000")?;
    let reply = recipient.list(token, ACCOUNTS).await?;
    step("                 and its token is dead", &reply, "40101")?;

    sign_consent(manifest, &mut recipient).await?;

    show_history(manifest, &[recipient.tran_ids, other.tran_ids].concat()).await
}

async fn get_token(manifest: &Manifest, recipient: &mut Recipient<'_>) -> Result<String> {
    let subject = manifest.subject(0)?;
    let choices = Choices { scheduled: false, no_sensitive: true, assets: Some(1) };
    let code = consent::grant(manifest, recipient, subject, &choices).await?;
    let (name, service) = (&subject.name, RECIPIENTS[0].service);
    println!("1. Consent       {name} logs in, and lets {service} read one account");

    let reply = recipient.redeem(&code).await?;
    let scope = text(&reply, "scope");
    ensure!(
        scope.split(' ').any(|scope| scope == "bank.deposit"),
        "the token's scope {scope:?} does not include bank.deposit"
    );
    let days = text(&reply, "expires_in").parse::<u64>().context("expires_in")?.div_ceil(86_400);
    println!("2. Token         scope \"{scope}\", for {days} days");
    Ok(text(&reply, "access_token").into())
}

/// Returns one account that the consent covers, and one account that it does not cover.
async fn list_accounts(recipient: &mut Recipient<'_>, token: &str) -> Result<(Value, Value)> {
    let reply = recipient.list(token, ACCOUNTS).await?;
    let reply = step("3. Accounts      the bank's list, marked by the relay", &reply, "00000")?;
    let accounts = rows(&reply, "account_list");
    let [first, second, ..] = accounts else { bail!("the list has fewer than two accounts") };
    ensure!(
        first["is_consent"] == "true"
            && accounts[1..].iter().all(|row| row["is_consent"] == "false"),
        "is_consent must be true for the first account only"
    );
    for row in accounts.iter().take(ROWS_SHOWN) {
        let (number, is_consent) = (text(row, "account_num"), text(row, "is_consent"));
        println!("     {number}  is_consent {is_consent:<5}  {}", text(row, "prod_name"));
    }
    Ok((first.clone(), second.clone()))
}

async fn sign_consent(manifest: &Manifest, recipient: &mut Recipient<'_>) -> Result<()> {
    let subject = manifest.subject(1)?;
    let request = signed::list_request(manifest, recipient, subject)?;
    let reply = recipient.post_signed(&request).await?;
    ensure!(reply.status.is_success(), "the signed consent got no token: {}", reply.excerpt());
    let tokens = reply.json()?;
    println!("8. Signed        {} signs a consent with a joint certificate", subject.name);
    println!("     checked by path, OCSP and UCPID; scope \"{}\"", text(&tokens, "scope"));
    let reply = recipient.list(text(&tokens, "access_token"), ACCOUNTS).await?;
    step("                 its token lists the accounts", &reply, "00000")?;

    let reply = recipient.post_signed(&request).await?;
    ensure!(
        reply.status.is_client_error(),
        "a replayed signature was not refused: {}",
        reply.excerpt()
    );
    let (status, refusal) = (reply.status.as_u16(), reply.json()?);
    let title = "                 the same signature again is refused";
    println!("{title:<56}{status} {}", text(&refusal, "error_description"));
    Ok(())
}

async fn show_history(manifest: &Manifest, tran_ids: &[String]) -> Result<()> {
    let mut export = Command::new(relay_program()?);
    export.args(["history", "export", "--config"]).arg(&manifest.node()?.config);
    let output = export.kill_on_drop(true).output().await?;
    ensure!(
        output.status.success(),
        "`history export` failed: {}",
        String::from_utf8_lossy(&output.stderr)
    );
    let records = serde_json::Deserializer::from_slice(&output.stdout).into_iter();
    let mut records = records.collect::<Result<Vec<Value>, _>>().context("history export")?;
    // Keep only the API calls. The other records are events of the consent itself.
    records.retain(|record| !text(record, "api_code").is_empty());

    println!("9. History       every call, from `mydata-relay history export`");
    for record in &records {
        let [time, tran_id, api_code, rsp_code, reason] =
            ["time", "tran_id", "api_code", "rsp_code", "reason"].map(|name| text(record, name));
        let time = time.get(11..19).unwrap_or(time);
        let line = format!("     {time}  {tran_id}  {api_code}  {rsp_code}  {reason}");
        println!("{}", line.trim_end());
    }
    for tran_id in tran_ids {
        let is_recorded = records.iter().any(|record| record["tran_id"] == *tran_id);
        ensure!(is_recorded, "the history has no record of {tran_id}");
    }
    Ok(())
}

/// Prints a step and the relay's reply code, which must be `rsp_code`. Returns the reply's body.
fn step(title: &str, reply: &Reply, rsp_code: &str) -> Result<Value> {
    let status = if rsp_code == "00000" { "200" } else { &rsp_code[..3] };
    let body = reply.json()?;
    ensure!(
        reply.status.as_str() == status && body["rsp_code"] == rsp_code,
        "{title}: expected {rsp_code}, got {}",
        reply.excerpt()
    );
    println!("{title:<56}{status} {rsp_code}");
    Ok(body)
}

fn last_month(account: &Value) -> Result<Value> {
    let today = data::now_in_korea().date();
    Ok(json!({
        "account_num": account["account_num"],
        "from_date": today.checked_sub(1.month())?.strftime("%Y%m%d").to_string(),
        "to_date": today.strftime("%Y%m%d").to_string(),
        "limit": ROWS_SHOWN.to_string(),
    }))
}

fn rows<'a>(reply: &'a Value, name: &str) -> &'a [Value] {
    reply[name].as_array().map_or(&[], Vec::as_slice)
}

fn text<'a>(object: &'a Value, name: &str) -> &'a str {
    object[name].as_str().unwrap_or_default()
}
