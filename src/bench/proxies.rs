//! Fills a store with consents, and runs the normaliser alone.

use std::path::Path;
use std::time::Duration;

use anyhow::{Result, bail};
use base64::prelude::{BASE64_STANDARD, Engine};
use futures_util::{StreamExt, TryStreamExt, stream};
use jiff::Timestamp;
use jiff::civil::Date;
use serde::{Deserialize, Serialize};

use crate::catalogue::Catalogue;
use crate::cli::check::{self, Loaded};
use crate::consent::{Asset, Assets, Consent, Parties, Schedule, Target, Terms, Tokens};
use crate::history::Origin;
use crate::ids::Ci;
use crate::keys::store_keys::StoreKeys;
use crate::normalise::{Findings, Normalised, View, normalise};
use crate::regime::finance;
use crate::store::rocks::Rocks;
use crate::store::{Backend, Store};
use crate::time::korea;

const MEMO: &str = "is_consent_trans_memo";
const AT_ONCE: usize = 4096;
/// How many of the newest consents have random keys. These consents fill RocksDB's upper levels, as
/// in production. Older consents are granted in key order, so that no compaction has to sort them.
const AT_RANDOM: u64 = 1_000_000;
const ATTEMPTS: u32 = 100;

/// What a recipient keeps for one consent.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Held {
    pub provider: String,
    pub account: String,
    pub access_token: String,
    pub refresh_token: String,
}

/// The consents to create. All belong to one service, and are spread over the `providers`.
pub struct Population<'a> {
    pub recipient: &'a str,
    pub client_id: &'a str,
    pub providers: &'a [String],
    pub consents: u64,
    /// How many consents get tokens. Those consents are spread evenly through the store.
    pub in_use: u64,
    /// Whether the consents in use also get a refresh token.
    pub refreshes: bool,
}

/// Grants consents through the store of a relay that is not running.
pub async fn populate(config: &Path, population: &Population<'_>) -> Result<Vec<Held>> {
    let Population { recipient, client_id, providers, consents, in_use, refreshes } = *population;
    let Loaded { setup, store_keys, .. } = check::load(config)?;
    let store = Rocks::open(&setup.config.data_dir, store_keys.clone())?;
    let (now, lifetimes) = (Timestamp::now(), setup.config.tokens);
    let (mut random, mut held) = (fastrand::Rng::with_seed(1), Vec::new());
    let in_order = consents.saturating_sub(AT_RANDOM);
    let grant = |number: u64| {
        let provider = &providers[random.usize(..providers.len())];
        let (mut consent, account) =
            consent(&mut random, &store_keys, [recipient, client_id, provider], now)?;
        if number < in_order {
            let place = (u64::MAX / in_order * number).to_be_bytes();
            consent.id.0[..8].copy_from_slice(&place);
            consent.parties.subject.0[..8].copy_from_slice(&place);
        }
        if let Some(tokens) = consent.tokens.filter(|_| number.is_multiple_of(consents / in_use)) {
            let issue = |jti, lifetime| setup.issuer.issue(&consent, jti, now, lifetime);
            let refresh = refreshes.then(|| issue(tokens.refresh, lifetimes.refresh_lifetime));
            held.push(Held {
                provider: provider.clone(),
                account,
                access_token: issue(tokens.access, lifetimes.access_lifetime),
                refresh_token: refresh.unwrap_or_default(),
            });
        }
        let origin = Origin { now, tran_id: setup.new_tran_id(), cause: None };
        anyhow::Ok(insist(&store, consent, origin))
    };
    stream::iter(0..consents).map(grant).try_buffer_unordered(AT_ONCE).try_collect::<()>().await?;
    store.tally().await?;
    store.close().await;
    Ok(held)
}

/// Retries the grant. Many concurrent grants can be faster than compaction, and RocksDB then stalls
/// writes.
async fn insist(store: &Rocks, consent: Consent, origin: Origin) -> Result<()> {
    for _ in 0..ATTEMPTS {
        if store.replace_consent(consent.clone(), None, origin).await.is_ok() {
            return Ok(());
        }
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
    bail!("the store accepts no more consents: {}", store.write_error().unwrap_or_default())
}

/// Returns a consent that covers three accounts, and one of those accounts. Three consents in four
/// opt in to the memo.
pub(super) fn consent(
    random: &mut fastrand::Rng,
    store_keys: &StoreKeys,
    [recipient, client_id, provider]: [&str; 3],
    now: Timestamp,
) -> Result<(Consent, String)> {
    let ci: Ci = BASE64_STANDARD.encode([(); 64].map(|()| random.u8(..))).parse()?;
    let (recipient, client_id, provider) =
        (recipient.parse()?, client_id.parse()?, provider.parse()?);
    let parties = Parties { subject: store_keys.subject(&ci), ci, provider, recipient, client_id };
    let accounts = [(); 3].map(|()| format!("{:014}", random.u64(..100_000_000_000_000)));
    let terms = terms(&accounts, random.u8(..4) > 0, korea::date(now));
    let consent = Consent { tokens: Some(Tokens::random()), ..Consent::new(parties, terms, now) };
    Ok((consent, accounts[random.usize(..accounts.len())].clone()))
}

/// The normaliser for 은행-004. The closure returns the standard reply, or `None` if there is no
/// data.
pub fn normaliser(with_memo: bool) -> Result<impl Fn(&[u8]) -> Option<Vec<u8>>> {
    let catalogue = Catalogue::load(&finance::policies(None)?)?;
    let api = catalogue.industry("bank")?.api("BA04".parse()?, None)?.clone();
    let opt_ins = opt_ins(with_memo);
    Ok(move |reply: &[u8]| {
        match normalise(
            &api,
            &catalogue.codes,
            reply,
            View { opt_ins: &opt_ins, is_consented: &mut |_| true, page: None },
            &mut Findings::default(),
        ) {
            Ok(Normalised::Data { body, .. }) => Some(body),
            _ => None,
        }
    })
}

fn terms(accounts: &[String], with_memo: bool, today: Date) -> Terms {
    let assets = accounts.iter().map(|key| Asset { key: key.clone(), seqno: None }).collect();
    Terms {
        schedule: Some(Schedule::WEEKLY),
        end_date: Terms::latest_end(today),
        purpose: finance::PURPOSE.to_owned(),
        keep_until: Date::MAX,
        targets: vec![
            Target { scope: "bank.list".into(), assets: Assets::All },
            Target { scope: "bank.deposit".into(), assets: Assets::Chosen(assets) },
        ],
        opt_ins: opt_ins(with_memo),
    }
}

fn opt_ins(with_memo: bool) -> Vec<String> {
    with_memo.then(|| MEMO.to_owned()).into_iter().collect()
}
