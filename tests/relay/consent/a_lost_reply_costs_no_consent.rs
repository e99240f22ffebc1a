//! A withdrawal withdraws, and a refresh can be repeated, whichever replies were lost.

use std::cell::RefCell;

use rustix::process::Signal;
use serde_json::Value;

use crate::harness::portal::sunday;
use crate::harness::scripted::{Caller, Scripted, new_subject};
use crate::harness::sector::claims;
use crate::harness::{Clock, Reply, Tokens, text, wait_until};

const DAY: i64 = 24 * 3600;

fn is_withdrawn(reply: &Reply) -> bool {
    assert_eq!(reply.status, 200, "{reply:?}");
    reply.code() == "00000" || reply.json()["is_withdrawn"] == "true"
}

fn id(tokens: &Tokens) -> Value {
    claims(&tokens.access)["csi"].take()
}

#[test]
fn the_newest_token_that_arrived_withdraws_and_is_told_and_counted() {
    Scripted::everywhere(|relay| {
        let (recipient, provider) = (Caller::new(relay.sandbox.recipient(0)), relay.provider());
        let grant = |ci: &str| relay.grant(&recipient, provider, ci, &relay.list_terms()).tokens();
        let revoke = |token: &str| is_withdrawn(&relay.revoke(&recipient, provider, token));
        let opens = |token: &str| relay.list(&recipient, token).send().status == 200;
        let mut withdrawn = Vec::new();
        for lost in ["refresh", "reissue", "change", "two changes"] {
            for uses_refresh_token in [false, true] {
                let ci = new_subject();
                let held = grant(&ci);
                assert!(opens(&held.access));
                let reply = match lost {
                    "change" => grant(&ci).reply,
                    "two changes" => [(); 2].map(|()| grant(&ci).reply)[1].take(),
                    _ => {
                        relay.refresh(&recipient, provider, &held.refresh, lost == "reissue").json()
                    }
                };
                let unseen = text(&reply["access_token"]);
                assert!(
                    revoke(if uses_refresh_token { &held.refresh } else { &held.access }),
                    "{lost}"
                );
                assert!(!opens(unseen), "{lost}");
                withdrawn.push(claims(unseen)["csi"].take());

                // The withdrawal comes again, after the subject has consented anew.
                let new = grant(&ci);
                revoke(&held.access);
                assert!(opens(&new.access), "{lost}");
            }
        }

        let ci = new_subject();
        let [old, new] = [(); 2].map(|()| grant(&ci));
        assert!(opens(&new.access));
        assert!(!revoke(&old.access) && !revoke(&old.refresh), "its successor has been used");
        assert!(opens(&new.access));

        let told = RefCell::new(Vec::new());
        wait_until("the provider is told of each", || {
            let notices =
                relay.asked().into_iter().filter(|it| it.target() == "/link/v1/withdrawal");
            told.borrow_mut().extend(notices.map(|it| it.json()["consent_id"].take()));
            withdrawn.iter().all(|id| told.borrow().contains(id))
        });
        assert_eq!(relay.sandbox.find(&["--kind", "consent_withdrawn"]).len(), withdrawn.len());
        if relay.is_finance {
            wait_until("the statistics count them", || {
                let report = relay.sandbox.statistics(provider, sunday(0), "2").to_string();
                report.contains(r#""consent_revoke":"8","consent_own":"9""#)
            });
        }
    });
}

#[test]
fn a_lost_refresh_is_answered_until_a_successor_is_used() {
    Scripted::everywhere(|relay| {
        let (recipient, provider) = (Caller::new(relay.sandbox.recipient(0)), relay.provider());
        let held = [(); 2].map(|()| {
            let held =
                relay.grant(&recipient, provider, &new_subject(), &relay.list_terms()).tokens();
            relay.refresh(&recipient, provider, &held.refresh, true).tokens();
            held
        });
        // By now the lost access token of the all-sector regime has expired too.
        Clock::of(&relay.sandbox).shift(3 * DAY);
        relay.restart(Signal::KILL);
        let refresh = |token: &str| relay.refresh(&recipient, provider, token, true);
        let next = held.each_ref().map(|held| refresh(&held.refresh).tokens());
        assert_eq!(relay.list(&recipient, &next[0].access).send().status, 200);
        refresh(&next[1].refresh).tokens();
        assert_eq!(relay.sandbox.metric("token_reuse_total", ""), 0);

        Clock::of(&relay.sandbox).shift(3 * DAY + 120);
        for held in &held {
            assert_eq!(refresh(&held.refresh).json()["error"], "invalid_grant");
        }
        assert_eq!(relay.sandbox.metric("token_reuse_total", ""), 2);
        refresh(&next[0].refresh).tokens();
    });
}

#[test]
fn no_block_refuses_a_withdrawal_and_an_expired_consent_stays_expired() {
    Scripted::everywhere(|relay| {
        let (recipient, provider) = (Caller::new(relay.sandbox.recipient(0)), relay.provider());
        let [blocked, removed, expired] = [(); 3].map(|()| {
            relay.grant(&recipient, provider, &new_subject(), &relay.list_terms()).tokens()
        });
        let assert_ends_as = |relay: &Scripted, tokens: &Tokens, state: &str| {
            assert!(is_withdrawn(&relay.revoke(&recipient, provider, &tokens.access)), "{state}");
            assert_eq!(relay.show(&id(tokens))["state"], state);
        };
        relay.sandbox.operate(&[
            "registry",
            "block",
            "--institution",
            provider,
            "--reason",
            "breach",
        ]);
        assert_ne!(relay.refresh(&recipient, provider, &blocked.refresh, true).status, 200);
        assert_ends_as(relay, &blocked, "withdrawn");

        relay.sandbox.edit("relay.toml", |config| {
            config["providers"].as_object_mut().unwrap().remove(provider);
        });
        relay.restart(Signal::TERM);
        assert_ends_as(relay, &removed, "withdrawn");

        Clock::of(&relay.sandbox).shift(62 * DAY);
        let before = relay.show(&id(&expired));
        assert_ends_as(relay, &expired, "expired");
        relay.sandbox.refused(&["consent", "revoke", text(&id(&expired)), "--reason", "late"]);
        assert_eq!(relay.show(&id(&expired)), before);
    });
}
