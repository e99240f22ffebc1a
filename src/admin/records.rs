//! Store commands: the operator's commands on stored data. Each command is recorded in the history
//! before it runs.
//!
//! A running relay receives the commands over the operator's socket. If the relay is stopped, the
//! CLI opens the store and calls this module directly.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::Operator;
use crate::bounds;
use crate::consent::{Assets, Cause, Change, Consent, Ground, Owner, Suspension, Target};
use crate::history::{Filter, Kind, Origin, Query, Record};
use crate::ids::{ConsentId, OrgCode, TranId};
use crate::keys::store_keys::Fingerprint;
use crate::store::Storage;
use crate::time::korea;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub enum StoreCommand {
    Find(Query),
    /// `Export` and `ExportSignatures` are only recorded here. The CLI reads the store directly.
    Export(Filter),
    ExportSignatures(ConsentId),
    Seal,
    Reseal {
        reason: String,
    },
    ShowConsent(ConsentId),
    ShowConsentsOf(Fingerprint),
    Revoke {
        id: ConsentId,
        reason: String,
    },
    Suspend {
        id: ConsentId,
        ground: Ground,
    },
    Resume(ConsentId),
    Backup,
    Migrated,
    Retire {
        node: String,
    },
    Restored {
        taken_at: Timestamp,
    },
    /// The key file is on disk, and the process that runs this command has already loaded the key.
    KeyAdded {
        file: String,
    },
    /// For `provider test`, whose telegrams must not repeat the numbers of the running relay.
    ReserveSequence {
        provider: OrgCode,
        day: jiff::civil::Date,
    },
    /// `ProviderTest` and `ProviderTested` are only recorded here. The CLI calls the provider.
    ProviderTest {
        provider: OrgCode,
        customers: Vec<Fingerprint>,
    },
    ProviderTested {
        provider: OrgCode,
        failures: usize,
        report_sha256: [u8; 32],
    },
}

pub struct CommandRunner<'a> {
    pub store: &'a Storage,
    pub operator: Operator,
    pub new_tran_id: &'a (dyn Fn() -> TranId + Sync),
}

impl CommandRunner<'_> {
    pub async fn run(&self, command: StoreCommand) -> Result<Value> {
        let (store, cause) = (self.store, Some(self.record(command.describe()?).await?));
        let now = Timestamp::now();
        let change = async |id, change| {
            self.consent(id).await?;
            let origin = Origin { now, tran_id: (self.new_tran_id)(), cause };
            Ok(show(&store.change_consent(id, change, origin).await?, now))
        };
        match command {
            StoreCommand::Find(query) => Ok(json!(store.find(query).await?)),
            StoreCommand::Seal | StoreCommand::Reseal { .. } => {
                Ok(json!(store.local.seal().await?.to_string()))
            }
            StoreCommand::ShowConsent(id) => Ok(json!([show(&*self.consent(id).await?, now)])),
            StoreCommand::ShowConsentsOf(subject) => {
                let consents = store.consents_of(subject).await?;
                Ok(consents.iter().map(|consent| show(consent, now)).collect())
            }
            StoreCommand::Revoke { id, reason } => {
                let reason = format!("revoked_by_operator: {}", reason.trim());
                change(id, Change::Withdraw { reason }).await
            }
            StoreCommand::Suspend { id, ground } => {
                change(id, Change::Suspend(Owner::Operator, ground)).await
            }
            StoreCommand::Resume(id) => change(id, Change::Resume(Owner::Operator)).await,
            StoreCommand::ReserveSequence { provider, day } => {
                Ok(json!(store.reserve_sequence(provider, day).await?))
            }
            StoreCommand::Backup => Ok(json!(store.local.snapshot().await?)),
            StoreCommand::KeyAdded { .. } => store.local.note_keys().await.map(|()| Value::Null),
            StoreCommand::Retire { node } => {
                let cluster = store
                    .cluster
                    .as_ref()
                    .context("the relay is not in a cluster: `[postgres]` is not configured")?;
                cluster.retire(node).await.map(|()| Value::Null)
            }
            StoreCommand::Migrated
            | StoreCommand::Export(_)
            | StoreCommand::ExportSignatures(_)
            | StoreCommand::ProviderTest { .. }
            | StoreCommand::ProviderTested { .. }
            | StoreCommand::Restored { .. } => Ok(Value::Null),
        }
    }

    /// Records that the operator gave `command`. Records that result from the command use the
    /// returned transaction id as their cause.
    pub async fn record(&self, command: String) -> Result<TranId> {
        let tran_id = (self.new_tran_id)();
        let record = Record {
            time: Timestamp::now(),
            kind: Kind::Operator,
            tran_id: Some(tran_id),
            reason: Some(command.into()),
            operator: Some(self.operator.to_string()),
            ..Record::default()
        };
        self.store
            .record(&record, None)
            .await
            .context("the command cannot be recorded in the history, so it did not run")?;
        Ok(tran_id)
    }

    async fn consent(&self, id: ConsentId) -> Result<Arc<Consent>> {
        self.store.consent(id).await?.with_context(|| format!("there is no consent {id}"))
    }
}

impl StoreCommand {
    fn describe(&self) -> Result<String> {
        if let Self::Revoke { reason, .. } | Self::Reseal { reason } = self {
            let most = bounds::REASON_BYTES;
            let fits =
                (1..=most).contains(&reason.trim().len()) && !reason.contains(char::is_control);
            ensure!(fits, "the reason must be one line of up to {most} bytes");
        }
        Ok(match self {
            Self::Find(Query { filter, start, limit }) => {
                format!("history find{filter} start={start} limit={limit}")
            }
            Self::Export(filter) => format!("history export{filter}"),
            Self::ExportSignatures(id) => format!("signature export {id}"),
            Self::Seal => "history seal".to_owned(),
            Self::Reseal { reason } => format!("history reseal: {}", reason.trim()),
            Self::ShowConsent(id) => format!("consent show {id}"),
            Self::ShowConsentsOf(subject) => {
                format!("consent show subject={}", hex::encode(subject.0))
            }
            Self::Revoke { id, .. } => format!("consent revoke {id}"),
            Self::Suspend { id, ground } => format!("consent suspend {id} {}", ground.name()),
            Self::Resume(id) => format!("consent resume {id}"),
            Self::Migrated => "store migrate".to_owned(),
            Self::Retire { node } => {
                let is_id = node.len() == 12 && node.bytes().all(|byte| byte.is_ascii_hexdigit());
                ensure!(is_id, "a node id must be 12 hexadecimal digits; see `store status`");
                format!("store retire {node}")
            }
            Self::Backup => "backup".to_owned(),
            Self::Restored { taken_at } => format!("restore of the backup of {}", shown(*taken_at)),
            Self::KeyAdded { file } => format!("keys rotate {file}"),
            Self::ProviderTest { provider, customers } => {
                let subjects = customers.iter().map(|it| format!(" subject={}", hex::encode(it.0)));
                format!("provider test {provider}{}", subjects.collect::<Vec<_>>().concat())
            }
            Self::ReserveSequence { provider, .. } => {
                format!("reserve sequence numbers for {provider}")
            }
            Self::ProviderTested { provider, failures, report_sha256 } => {
                let verdict = if *failures == 0 { "passed" } else { "failed" };
                let report = hex::encode(report_sha256);
                format!("provider test {provider} {verdict} failures={failures} report={report}")
            }
        })
    }
}

/// The items of guideline p. 94, without the CI and with asset numbers masked.
fn show(consent: &Consent, now: Timestamp) -> Value {
    let (parties, terms) = (&consent.parties, &consent.terms);
    let (state, replaced_by, reason) = match consent.cause() {
        Some(Cause::ReplacedBy(next)) => ("replaced", Some(next.to_string()), None),
        Some(Cause::Withdrawn { reason }) => ("withdrawn", None, Some(reason.clone())),
        Some(Cause::Refused(ground)) => ("refused", None, Some(ground.name())),
        None if consent.in_force(now).is_err() => ("expired", None, None),
        None if consent.suspension().is_some() => ("suspended", None, None),
        None => ("in_force", None, None),
    };
    let tokens = match (&consent.tokens, &consent.code) {
        (Some(_), _) => "issued",
        (None, Some(_)) => "code_issued",
        (None, None) => "none",
    };
    let suspension = |(owner, it): (Option<Owner>, &Suspension)| {
        let (at, lifted_at) = (shown(it.at), it.lifted_at.map(shown));
        json!({ "at": at, "ground": it.ground.name(), "item": it.ground.item(), "lifted_at": lifted_at, "by": owner })
    };
    let schedule = terms.schedule.map(
        |it| json!({ "basic": it.basic.to_string(), "additional": it.additional.to_string() }),
    );
    json!({
        "consent_id": consent.id.to_string(),
        "state": state,
        "subject": hex::encode(parties.subject.0),
        "provider": parties.provider,
        "recipient": parties.recipient,
        "client_id": parties.client_id,
        "granted_at": shown(consent.granted_at),
        "end_date": terms.end_date,
        "keep_until": terms.keep_until,
        "purpose": terms.purpose,
        "schedule": schedule,
        "targets": terms.targets.iter().map(show_target).collect::<Value>(),
        "opt_ins": terms.opt_ins,
        "tokens": tokens,
        "ended_at": consent.ending.as_ref().map(|ending| shown(ending.at)),
        "replaced_by": replaced_by,
        "withdrawal_reason": reason,
        "refusal_reason": consent.refusal_reason,
        "suspensions": consent.suspensions().map(suspension).collect::<Value>(),
    })
}

fn show_target(target: &Target) -> Value {
    let assets = match &target.assets {
        Assets::All => json!("all"),
        Assets::Chosen(assets) => assets.iter().map(|asset| mask(&asset.key)).collect(),
    };
    json!({ "scope": target.scope, "assets": assets })
}

/// Shows only the last third of the number, and at most four characters. This is enough to
/// distinguish a subject's assets.
fn mask(number: &str) -> String {
    let length = number.chars().count();
    let hidden = length - (length / 3).min(4);
    "*".repeat(hidden).chars().chain(number.chars().skip(hidden)).collect()
}

fn shown(time: Timestamp) -> String {
    format!("{:.0}", time.display_with_offset(korea::OFFSET))
}
