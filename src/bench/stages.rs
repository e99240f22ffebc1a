//! Each stage of a call to 은행-004, as a separate closure that fails if the stage refuses the
//! call.

use std::fs;
use std::hint::black_box;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use futures_util::FutureExt;
use futures_util::future::try_join_all;
use jiff::Timestamp;
use tokio::task::coop;

use super::proxies::consent;
use crate::call::fields::Fields;
use crate::catalogue::Catalogue;
use crate::config::{LimitsConfig, TokenAlgorithm};
use crate::consent::Consent;
use crate::history::{Chain, Kind, Origin, Pending, Record};
use crate::keys;
use crate::keys::store_keys::StoreKeys;
use crate::limits::{ApiType, Limits};
use crate::regime::finance;
use crate::store::rocks::Rocks;
use crate::store::{Backend, Store};
use crate::time::korea;
use crate::token::{self, Claims, Issuer};

/// Ten times the cache's capacity, so that the consents are read from the store.
const STORED_CONSENTS: usize = 160_000;
const RECORDS_A_SYNC: usize = 32;

pub type Stage = (String, Box<dyn FnMut() -> Result<()>>);

/// Creates keys and a store in `dir`.
pub async fn all(dir: &Path) -> Result<Vec<Stage>> {
    for name in ["storage-1.key", "index.key", "seal-1.key"] {
        fs::write(dir.join(name), keys::new_symmetric())?;
    }
    let store_keys = Arc::new(StoreKeys::load(dir)?);
    let (mut random, now) = (fastrand::Rng::with_seed(1), Timestamp::now());
    let mut next =
        || consent(&mut random, &store_keys, ["RECIPIENT1", "service", "PROVIDER01"], now);
    let (one, account) = next()?;
    let origin = Origin { now, tran_id: "RELAY00001R00000000000001".parse()?, cause: None };

    let mut stages = tokens(dir, &one, now)?;
    let store = Rocks::open(&dir.join("data"), Arc::clone(&store_keys))?;
    let consents = (0..STORED_CONSENTS).map(|_| Ok(next()?.0)).collect::<Result<Vec<_>>>()?;
    stages.push(stored_consent(store, consents, origin).await?);
    let record = Record::event(Kind::Call, &one.parties, origin);
    stages.extend([checks(one, &account, now)?, chaining(record)]);
    Ok(stages)
}

fn tokens(dir: &Path, consent: &Consent, now: Timestamp) -> Result<Vec<Stage>> {
    let mut stages = Vec::new();
    for algorithm in [TokenAlgorithm::Hs256, TokenAlgorithm::Es256, TokenAlgorithm::Rs256] {
        fs::write(dir.join("token-1.key"), token::new_key(algorithm)?)?;
        let issuer = Arc::new(Issuer::load("RELAY00001".parse()?, dir, algorithm)?);
        let jti = consent.tokens.context("the consent has no tokens")?.access;
        let token = issuer.issue(consent, jti, now, std::time::Duration::from_hours(1));
        if stages.is_empty() {
            let (issuer, token) = (Arc::clone(&issuer), token.clone());
            stages.push(stage("token/remembered", move || Ok(issuer.verify(&token, now)?)));
        }
        let name = format!("token/{algorithm:?}");
        stages.push(stage(&name, move || Ok(issuer.open::<Claims>(&token)?)));
    }
    Ok(stages)
}

async fn stored_consent(store: Rocks, consents: Vec<Consent>, origin: Origin) -> Result<Stage> {
    for some in consents.chunks(4096) {
        try_join_all(some.iter().map(|it| store.replace_consent(it.clone(), None, origin))).await?;
    }
    let mut ids = consents.into_iter().map(|it| it.id).collect::<Vec<_>>().into_iter().cycle();
    Ok(stage("consent/stored", move || {
        let mut reading =
            coop::unconstrained(store.consent(ids.next().context("there are no consent ids")?));
        loop {
            if let Some(read) = (&mut reading).now_or_never() {
                return read?.context("a stored consent was not found");
            }
        }
    }))
}

/// The route, the fields, the consent and the limits.
fn checks(consent: Consent, account: &str, now: Timestamp) -> Result<Stage> {
    let catalogue = Catalogue::load(&finance::policies(None)?)?;
    let config: LimitsConfig =
        toml::from_str(r#"rates = [{ per = ["service"], per_second = 1_000_000_000 }]"#)?;
    let (limits, today) = (Limits::new(&config), korea::format_date(korea::date(now)));
    let body = format!(
        r#"{{"org_code":"PROVIDER01","account_num":"{account}","from_date":"{today}","to_date":"{today}","limit":"500"}}"#
    );
    let access = consent.tokens.context("the consent has no tokens")?.access;
    Ok(stage("checks", move || {
        let route = catalogue.route(black_box("/v1/bank/accounts/deposit/transactions"))?;
        let fields = Fields::from_json(black_box(body.as_bytes()))?;
        let grant = consent.grant(access, route.api, &fields, now)?;
        Ok(limits.permit(grant, ApiType::UserRefresh, &[], now).map(drop)?)
    }))
}

fn chaining(record: Record) -> Stage {
    stage(&format!("history/{RECORDS_A_SYNC} records"), move || {
        let mut records = Pending::default();
        for _ in 0..RECORDS_A_SYNC {
            records.push(black_box(&record));
        }
        Ok(Chain::default().append(&records))
    })
}

fn stage<T>(name: &str, mut run: impl FnMut() -> Result<T> + 'static) -> Stage {
    (name.to_owned(), Box::new(move || run().map(|made| drop(black_box(made)))))
}
