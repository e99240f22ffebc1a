//! Fills a store with consents, and runs the normaliser alone.

use std::path::Path;

use anyhow::Result;
use base64::prelude::{BASE64_STANDARD, Engine};
use futures_util::{StreamExt, TryStreamExt, stream};
use jiff::Timestamp;
use jiff::civil::Date;

use crate::catalogue::Catalogue;
use crate::cli::check::{self, Loaded};
use crate::consent::{Asset, Assets, Consent, Parties, Schedule, Target, Terms, Tokens};
use crate::history::Origin;
use crate::korea;
use crate::names::{Ci, OrgCode};
use crate::normalise::{Normalised, View, normalise};
use crate::regime::finance;
use crate::store::rocks::Rocks;
use crate::store::{Native, Store};

const MEMO: &str = "is_consent_trans_memo";
const AT_ONCE: usize = 4096;

/// What a recipient holds of one consent.
#[derive(Clone)]
pub struct Held {
    pub provider: String,
    pub account: String,
    pub access_token: String,
    pub refresh_token: String,
}

/// The consents to make: all are one service's, and they are spread over the `providers`.
pub struct Population<'a> {
    pub recipient: &'a str,
    pub client_id: &'a str,
    pub providers: &'a [String],
    pub consents: u64,
    /// How many of them get tokens. These are spread evenly through the store.
    pub in_use: u64,
}

/// Grants consents through the store of a relay that is not running. Each covers three accounts,
/// and three in four opt in to the memo.
pub async fn populate(config: &Path, population: &Population<'_>) -> Result<Vec<Held>> {
    let Loaded { setup, vault, .. } = check::load(config)?;
    let store = Rocks::open(&setup.config.data_dir, vault.clone())?;
    let (now, lifetimes) = (Timestamp::now(), setup.config.tokens);
    let providers = population
        .providers
        .iter()
        .map(|code| code.parse())
        .collect::<Result<Vec<OrgCode>, _>>()?;
    let (mut random, mut held) = (fastrand::Rng::with_seed(1), Vec::new());
    let grant = |number: u64| {
        let ci: Ci = BASE64_STANDARD.encode([(); 64].map(|()| random.u8(..))).parse()?;
        let provider = providers[random.usize(..providers.len())];
        let (recipient, client_id) = (population.recipient.parse()?, population.client_id.parse()?);
        let parties = Parties { subject: vault.subject(&ci), ci, provider, recipient, client_id };
        let accounts = [(); 3].map(|()| format!("{:014}", random.u64(..100_000_000_000_000)));
        let tokens = Tokens::random();
        let terms = terms(&accounts, random.u8(..4) > 0, korea::date(now));
        let consent = Consent { tokens: Some(tokens), ..Consent::new(parties, terms, now) };
        if number.is_multiple_of(population.consents / population.in_use) {
            held.push(Held {
                provider: provider.to_string(),
                account: accounts[random.usize(..accounts.len())].clone(),
                access_token: setup.issuer.issue(
                    &consent,
                    tokens.access,
                    now,
                    lifetimes.access_lifetime,
                ),
                refresh_token: setup.issuer.issue(
                    &consent,
                    tokens.refresh,
                    now,
                    lifetimes.refresh_lifetime,
                ),
            });
        }
        let origin = Origin { now, tran_id: setup.new_tran_id(), cause: None };
        let store = &store;
        anyhow::Ok(async move { anyhow::Ok(store.replace_consent(consent, None, origin).await?) })
    };
    stream::iter(0..population.consents)
        .map(grant)
        .try_buffer_unordered(AT_ONCE)
        .try_collect::<()>()
        .await?;
    store.close().await;
    Ok(held)
}

/// The normaliser for 은행-004. It returns the standard reply, or nothing if there is none.
pub fn normaliser(with_memo: bool) -> Result<impl Fn(&[u8]) -> Option<Vec<u8>>> {
    let catalogue = Catalogue::load(&finance::policies(None)?)?;
    let api = catalogue.industry("bank")?.api("BA04".parse()?, None)?.clone();
    let opt_ins = opt_ins(with_memo);
    Ok(move |reply: &[u8]| {
        match normalise(
            &api,
            &catalogue.codes,
            reply,
            View { opt_ins: &opt_ins, is_consented: &mut |_| true },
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
