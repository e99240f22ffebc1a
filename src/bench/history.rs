//! Writes varied records through the real store, and looks them up.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use futures_util::future::try_join_all;
use jiff::{Timestamp, ToSpan};

use crate::history::{Filter, Query, Record};
use crate::ids::{ApiCode, ClientId, ConsentId, OrgCode, TokenId};
use crate::keys::store_keys::{Fingerprint, StoreKeys};
use crate::limits::ApiType;
use crate::refusal::{Refusal, RspCode};
use crate::store::Backend;
use crate::store::rocks::{Reader, Rocks};

const SUBJECTS: u64 = 1_000_000;
const CONSENTS_A_SUBJECT: u64 = 3;
/// How many consents have interleaved calls. With this many, few records in a page have the same
/// random ids.
const BURSTS: usize = 4000;
const CALLS_A_BURST: u32 = 10;
const RECORDS_A_DAY: u64 = 1_000_000;
const PAGE: usize = 100;

pub struct Bench {
    store: Rocks,
    store_keys: Arc<StoreKeys>,
    random: fastrand::Rng,
    services: Vec<(OrgCode, ClientId)>,
    providers: Vec<OrgCode>,
    apis: Vec<ApiCode>,
    bursts: Vec<u64>,
    now: Timestamp,
    /// Records spread evenly through the history, including the newest record.
    samples: Vec<Record>,
}

#[derive(Clone, Copy, Debug)]
pub enum LookUp {
    TransactionId,
    AbsentTransactionId,
    Consent,
    Subject,
    Institution,
    InstitutionAndHour,
    Minute,
}

impl Bench {
    pub fn open(data_dir: &Path, keys_dir: &Path) -> Result<Self> {
        let (store_keys, mut random) =
            (Arc::new(StoreKeys::load(keys_dir)?), fastrand::Rng::with_seed(1));
        let mut code = |length| serial(&mut random, length);
        Ok(Self {
            store: Rocks::open(data_dir, Arc::clone(&store_keys))?,
            store_keys,
            services: (0..70)
                .map(|_| Ok((code(10).parse()?, code(50).parse()?)))
                .collect::<Result<_>>()?,
            providers: (0..300).map(|_| code(10).parse()).collect::<Result<_, _>>()?,
            apis: (0..100).map(|_| code(4).parse()).collect::<Result<_, _>>()?,
            bursts: (0..BURSTS).map(|_| random.u64(..SUBJECTS * CONSENTS_A_SUBJECT)).collect(),
            random,
            now: "2026-03-02T00:00:00+09:00".parse()?,
            samples: Vec::new(),
        })
    }

    /// Only generates records, so that the cost of generation can be excluded from the history's
    /// cost.
    pub fn rehearse(&mut self, records: u64) -> Result<()> {
        let now = self.now;
        (0..records)
            .try_for_each(|_| self.next_record().map(|it| drop(std::hint::black_box(it))))?;
        self.now = now;
        Ok(())
    }

    /// Writes records, and seals and packs them as the relay's upkeep does, using the records'
    /// timestamps as the clock. Returns the CPU time of sealing and packing, measured by
    /// `cpu_time`.
    pub async fn write(
        &mut self,
        records: u64,
        at_once: u64,
        samples: u64,
        cpu_time: fn() -> Result<Duration>,
    ) -> Result<Duration> {
        let (syncs, mut packing) = (records / at_once, Duration::ZERO);
        for sync in (0..syncs).rev() {
            let batch = (0..at_once).map(|_| self.next_record()).collect::<Result<Vec<_>>>()?;
            try_join_all(batch.iter().map(|record| self.store.record(record, None))).await?;
            if sync % 256 == 0 {
                let before = cpu_time()?;
                self.store.pack(self.now).await?;
                packing += cpu_time()?.saturating_sub(before);
            }
            if sync % (syncs / samples).max(1) == 0 {
                self.samples.extend(batch.last().cloned());
            }
        }
        Ok(packing)
    }

    /// Packs and archives the history, as upkeep does after the next midnight.
    pub async fn close_days(&mut self) -> Result<()> {
        self.now += 24.hours();
        self.store.pack(self.now).await?;
        self.store.archive(self.now).await
    }

    /// Times the look-up of one page for each sample, after calling `prepare`. Checks every result.
    pub async fn look_up(
        &self,
        kind: LookUp,
        every: usize,
        prepare: impl Fn() -> Result<()>,
    ) -> Result<Vec<Duration>> {
        let mut times = Vec::new();
        for sample in self.samples.iter().rev().step_by(every) {
            let filter = kind.filter(sample)?;
            prepare()?;
            let started = Instant::now();
            let found = self.store.find(Query { filter, start: 0, limit: PAGE }).await?;
            times.push(started.elapsed());
            let has_sample = found.records.iter().any(|(_, record)| record == sample);
            let is_right = match kind {
                LookUp::AbsentTransactionId => found.records.is_empty(),
                _ => has_sample || found.next.is_some(),
            };
            ensure!(
                is_right && found.faults.is_empty(),
                "a look-up by {kind:?} returned a wrong result"
            );
        }
        Ok(times)
    }

    /// Reads every record, as a look-up without an index would. Returns the number of records.
    pub fn scan(data_dir: &Path) -> Result<u64> {
        let mut count = 0;
        Reader::open(data_dir)?.search(&Filter::default(), |_, _| {
            count += 1;
            Ok(std::ops::ControlFlow::Continue(()))
        })?;
        Ok(count)
    }

    pub fn verify(&self, data_dir: &Path) -> Result<()> {
        let report = Reader::verify(
            data_dir,
            &self.store_keys.seal_keys().public(),
            Vec::new(),
            &mut |_, _| (),
        )?;
        ensure!(report.faults.is_empty(), report.faults.join("; "));
        Ok(())
    }

    pub async fn close(self) {
        self.store.close().await;
    }

    fn next_record(&mut self) -> Result<Record> {
        let random = &mut self.random;
        let burst = &mut self.bursts[random.usize(..BURSTS)];
        if random.u32(..CALLS_A_BURST) == 0 {
            *burst = random.u64(..SUBJECTS * CONSENTS_A_SUBJECT);
        }
        let mut consent = fastrand::Rng::with_seed(*burst);
        let mut subject =
            fastrand::Rng::with_seed(SUBJECTS * CONSENTS_A_SUBJECT + *burst % SUBJECTS);
        let (recipient, client_id) = &self.services[consent.usize(..self.services.len())];
        self.now += Duration::from_micros(random.u64(..2 * 86_400_000_000 / RECORDS_A_DAY));
        let mut record = Record {
            time: self.now,
            tran_id: Some(format!("{recipient}M{}", serial(random, 14)).parse()?),
            caller: Some(*recipient),
            provider: Some(self.providers[consent.usize(..self.providers.len())]),
            client_id: Some(client_id.clone()),
            subject: Some(Fingerprint(subject.u128(..).to_be_bytes())),
            consent_id: Some(ConsentId(consent.u128(..).to_be_bytes())),
            token_id: Some(TokenId(std::array::from_fn(|_| consent.u8(..)))),
            api_code: Some(self.apis[random.usize(..self.apis.len())]),
            api_type: Some(if consent.bool() { ApiType::Scheduled } else { ApiType::UserRefresh }),
            status: Some(200),
            rsp_code: RspCode::from("00000").ok(),
            relay_micros: random.u32(200..5000),
            provider_micros: random.u32(2000..900_000),
            ..Record::default()
        };
        if random.u8(..20) == 0 {
            let (refusal, status, code) = match random.u8(..3) {
                0 => (Refusal::ProviderLate, 500, "50003"),
                1 => (Refusal::AssetNotConsented, 401, "40105"),
                _ => (Refusal::TooManyAtOnce, 429, "42901"),
            };
            record.note_refusal(&refusal);
            (record.status, record.rsp_code) = (Some(status), RspCode::from(code).ok());
        }
        Ok(record)
    }
}

impl LookUp {
    pub const ALL: [Self; 7] = [
        Self::TransactionId,
        Self::AbsentTransactionId,
        Self::Consent,
        Self::Subject,
        Self::Institution,
        Self::InstitutionAndHour,
        Self::Minute,
    ];

    fn filter(self, sample: &Record) -> Result<Filter> {
        let (all, from) = (Filter::default(), Some(sample.time));
        Ok(match self {
            Self::TransactionId => Filter { tran_id: sample.tran_id, ..all },
            Self::AbsentTransactionId => {
                Filter { tran_id: Some(format!("X{}", sample.provider_micros).parse()?), ..all }
            }
            Self::Consent => Filter { consent: sample.consent_id, ..all },
            Self::Subject => Filter { subject: sample.subject, ..all },
            Self::Institution => Filter { institution: sample.provider, ..all },
            Self::InstitutionAndHour => Filter {
                institution: sample.provider,
                from,
                until: Some(sample.time + 1.hour()),
                ..all
            },
            Self::Minute => Filter { from, until: Some(sample.time + 1.minute()), ..all },
        })
    }
}

fn serial(random: &mut fastrand::Rng, length: usize) -> String {
    (0..length).map(|_| random.digit(36).to_ascii_uppercase()).collect()
}
