use jiff::civil::{date, time};
use jiff::{Timestamp, ToSpan};

use super::*;
use crate::consent::Cause;
use crate::consent::tests::{consent, noon};
use crate::history::Record;
use crate::time::korea;

fn at(text: &str) -> Timestamp {
    format!("{text}+09:00").parse().unwrap()
}

#[test]
fn a_week_falls_due_on_the_monday_after_it() {
    for (now, week) in [
        ("2021-09-12T12:00", "20210905"),
        ("2021-09-13T00:59", "20210905"),
        ("2021-09-13T01:00", "20210912"),
        ("2021-09-14T00:30", "20210912"),
        ("2021-09-19T23:59", "20210912"),
    ] {
        assert_eq!(Week::due(at(now), time(1, 0, 0, 0)).to_string(), week, "{now}");
    }
    assert_eq!("20210912".parse::<Week>().unwrap().first_day(), date(2021, 9, 5));
    assert_eq!("20210913".parse::<Week>(), Err("is not a Sunday"));
}

#[test]
fn daytime_runs_from_nine_until_just_before_six() {
    let (parties, api) = (consent().parties, "BA01".parse().unwrap());
    for (clock, daytime) in [("08:59:59.9", 0), ("09:00", 1), ("17:59:59.9", 1), ("18:00", 0)] {
        let (time, caller) = (at(&format!("2021-09-06T{clock}")), Some(parties.recipient));
        let mut record = Record { time, caller, api_code: Some(api), ..Record::default() };
        record.note_parties(&parties);
        let mut tally = Tally::default();
        tally.count(record);
        let calls = tally.0.values().next().unwrap().unscheduled[&api];
        assert_eq!([calls.daytime.succeeded, calls.other_hours.succeeded], [daytime, 1 - daytime]);
    }
}

#[test]
fn a_consent_counts_through_its_end_date_but_not_on_the_day_it_is_ended() {
    let (mut consent, today) = (consent(), korea::date(noon()));
    consent.terms.end_date = today + 3.days();
    assert_eq!(days_in_force(&consent), today..today + 4.days());
    for (ended_after, days) in [(-1, 0), (0, 0), (2, 2), (9, 4)] {
        let cause = Cause::Withdrawn { reason: String::new() };
        consent.end(cause, noon() + (24 * ended_after).hours());
        assert_eq!(days_in_force(&consent), today..today + days.days(), "{ended_after}");
    }
}
