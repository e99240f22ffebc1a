//! The fuzz target for the values in the tables.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use anyhow::Result;

use super::state::tables::{Table, Value};
use crate::consent::{
    Asset, Assets, Attachment, Attempts, Consent, Evidence, Login, Parties, Schedule, Step, Target,
    Terms, Tokens,
};
use crate::fuzz::samples::NOW;
use crate::fuzz::{self, any_of, choosing};
use crate::ids::{ConsentId, OrgCode, TokenId};
use crate::keys::store_keys::{Fingerprint, StoreKeys};
use crate::limits::Slot;
use crate::outbox::{OutboxEntry, OutboxMessage};
use crate::registry::{Institution, Role, Stored};
use crate::stats::{FigureKey, Figures, Week};
use crate::time::korea;
use crate::versions::Versions;

pub const STATE: fuzz::Target = fuzz::Target {
    name: "state",
    seeds: || seeds().expect("the seeds are valid"),
    run: |input| any_of(&READERS, input),
};

const READERS: [fn(&[u8]) -> bool; 9] = [
    value::<Consent>,
    value::<Login>,
    value::<Evidence>,
    value::<Stored>,
    value::<OutboxEntry>,
    value::<(FigureKey, Figures)>,
    value::<Slot>,
    value::<Attempts>,
    value::<Week>,
];

static STORE_KEYS: LazyLock<StoreKeys> = LazyLock::new(|| StoreKeys::for_tests(1));

fn stored<V: Value>(value: &V) -> Result<Vec<u8>> {
    Table::plain("fuzz", Versions::FIRST).encode(b"key", value, &STORE_KEYS)
}

/// Values are stored by position, so a tuple can be used in place of a type with private fields.
fn seeds() -> Result<Vec<Vec<u8>>> {
    let (code, day, hash) = ("ORG1".parse::<OrgCode>()?, korea::date(NOW), Fingerprint([1; 16]));
    let (ci, client_id, text) = ("Q0k=".parse()?, "client".parse()?, || "가1".to_owned());
    let parties = Parties { ci, subject: hash, provider: code, recipient: code, client_id };
    let assets = Assets::Chosen(vec![Asset { key: text(), seqno: Some(text()) }]);
    let terms = Terms {
        schedule: Some(Schedule::WEEKLY),
        end_date: day,
        purpose: text(),
        keep_until: day,
        targets: vec![Target { scope: text(), assets }],
        opt_ins: vec![text()],
    };
    let tokens = Some(Tokens { access: TokenId([2; 12]), refresh: TokenId([3; 12]) });
    let id = ConsentId([4; 16]);
    let consent = Consent { id, tokens, ..Consent::new(parties.clone(), terms, NOW) };
    let step = Step::AtProvider { browser: hash };
    let attachment = Attachment::Joint { identity_request: text() };
    let mut registry = Stored::default();
    let ips = vec!["192.0.2.0/24".parse()?];
    let np_times = Vec::from_iter("2200:0600".parse());
    let institution = Institution { ips, np_times, ..Institution::new(code, Role::Ca, text()) };
    registry.institutions.entries.insert(code, institution);
    let calls = BTreeMap::from([(code, [1_u64, 200, 3, 4])]);
    let all = [
        stored(&consent)?,
        stored(&([5_u8; 32], parties, [text(), text(), text()], code, step))?,
        stored(&(code, text(), text(), attachment, vec![hash]))?,
        stored(&registry)?,
        stored(&OutboxEntry::new(OutboxMessage::Withdrawal { provider: code, consent: id }, NOW))?,
        stored(&(code, day, [code, code], [1_u64, 2], [calls.clone(), calls]))?,
        stored(&(day, Some(hash), true, Some((day, false, 1_u8, [Some(hash); 4]))))?,
        stored(&(day, 3_u32))?,
        stored(&Week::containing(day))?,
    ];
    Ok(all.iter().enumerate().map(|(position, seed)| choosing(position, seed)).collect())
}

/// A decoded value has one canonical encoding, which decodes to the same value. Forged input never
/// decrypts.
fn value<V: Value>(bytes: &[u8]) -> bool {
    assert!(STORE_KEYS.decrypt(b"fuzz/key", bytes).is_err());
    let rewritten = |bytes: &[u8]| {
        stored(&Table::<V>::plain("fuzz", Versions::FIRST).decode(b"key", bytes, &STORE_KEYS)?)
    };
    let Ok(once) = rewritten(bytes) else { return false };
    assert!(once.len() <= 4 * bytes.len(), "it grew out of proportion");
    assert_eq!(rewritten(&once).ok(), Some(once));
    true
}
