//! A suspension holds until its maker lifts it (guideline pp. 90 and 94).

use serde_json::{Value, json};

use crate::harness::scripted::{Caller, Scripted, new_subject};
use crate::harness::sector::claims;
use crate::harness::{Reply, text};

/// `changed_cnt` and `is_suspended`.
fn effect(reply: &Reply) -> String {
    assert_eq!(reply.status, 200, "{reply:?}");
    format!("{} {}", text(&reply.json()["changed_cnt"]), text(&reply.json()["is_suspended"]))
}

#[test]
fn neither_party_lifts_the_others_suspension() {
    Scripted::everywhere(|relay| {
        let (recipient, provider) = (Caller::new(relay.sandbox.recipient(0)), relay.provider());
        let ci = new_subject();
        let grant = || relay.grant(&recipient, provider, &ci, &relay.list_terms()).tokens().access;
        let opens = |token: &str| relay.list(&recipient, token).send().status == 200;
        let first = grant();
        assert!(opens(&first));
        let asked = relay.asked();
        let id = asked.iter().find_map(|call| call.header("x-consent-id")).unwrap();
        let tell = |action: &str| {
            let stop = json!({ "consent_id": id, "action": action, "ground": "9" });
            effect(&relay.stop(provider, &stop))
        };

        relay.sandbox.operate(&["consent", "suspend", id, "--ground", "7"]);
        assert_eq!(tell("resume"), "0 true");
        assert_eq!([tell("suspend"), tell("suspend")], ["1 true", "0 true"]);
        assert_eq!([tell("resume"), tell("resume")], ["1 true", "0 true"]);
        assert!(!opens(&first));

        // A new consent inherits both suspensions, with their owners.
        tell("suspend");
        let second = grant();
        let second_id = claims(&second)["csi"].take();
        let resume = ["consent", "resume", text(&second_id)];
        relay.sandbox.operate(&resume);
        assert!(relay.sandbox.refused(&resume).contains("another party"));
        assert!(!opens(&second));
        assert_eq!(tell("resume"), "1 false");
        assert!(opens(&second));

        let kept = relay.show(&second_id)["suspensions"].take();
        let kept = kept.as_array().unwrap().iter().map(|it| json!([it["by"], it["item"]]));
        assert_eq!(kept.collect::<Value>(), json!([["operator", 7], ["provider", 9]]));
    });
}

#[test]
fn a_provider_ends_its_own_consents_when_a_customer_leaves() {
    Scripted::everywhere(|relay| {
        let recipients = [0, 1].map(|number| Caller::new(relay.sandbox.recipient(number)));
        let (ci, own) = (new_subject(), relay.provider());
        let other = if relay.is_finance { "BANK000002" } else { "COMMS00003" };
        let grant = |recipient: usize, provider| {
            let mut terms = relay.list_terms();
            terms["is_scheduled"] = "false".into();
            let tokens = relay.grant(&recipients[recipient], provider, &ci, &terms).tokens();
            claims(&tokens.access)["csi"].take()
        };
        let ids = [grant(0, own), grant(1, own), grant(0, other)];
        let states = || ids.each_ref().map(|id| relay.show(id)["state"].take());

        let by_id = |id: &Value| json!({ "consent_id": id, "action": "refuse", "ground": "11" });
        assert!([403, 404].contains(&relay.stop(own, &by_id(&ids[2])).status));
        let by_ci = json!({ "ci": ci, "action": "refuse", "ground": "11" });
        assert_eq!([(); 2].map(|()| effect(&relay.stop(own, &by_ci))), ["2 false", "0 false"]);
        assert_eq!(states(), ["refused", "refused", "in_force"]);

        // The customer comes back. A late copy of a refusal does not end the new consent.
        let new = grant(0, own);
        assert_eq!(effect(&relay.stop(own, &by_id(&ids[0]))), "0 false");
        assert_eq!(relay.show(&new)["state"], "in_force");
        grant(0, own);
        assert_eq!(
            effect(&relay.stop(own, &by_id(&new))),
            "1 false",
            "it falls on the changed consent"
        );
        grant(0, own);
        assert_eq!(effect(&relay.stop(own, &by_id(&new))), "0 false");
    });
}
