//! The choices that the consent page shows.

use askama::Template;
use jiff::ToSpan;
use jiff::civil::Date;

use crate::catalogue::Scope;
use crate::consent::{Login, Offer, Step, Terms};
use crate::provider::Provider;
use crate::refusal::Refusal;
use crate::registry::Registry;
use crate::time::korea;

/// The value of `period` that means the consent's own end date.
pub const UNTIL_END: &str = "end_date";

#[derive(Template)]
#[template(path = "pages/consent.html")]
pub struct ConsentPage {
    session: String,
    csrf: String,
    provider: String,
    recipient: String,
    service: String,
    is_change: bool,
    is_partial: bool,
    /// The labels of the scopes that every consent has.
    always: Vec<String>,
    groups: Vec<Group>,
    scopes: Vec<Choice>,
    opt_ins: Vec<Choice>,
    schedules: Vec<Choice>,
    end_dates: Vec<Choice>,
    periods: Vec<Choice>,
}

/// The assets that have the same first scope.
struct Group {
    label: String,
    assets: Vec<Choice>,
}

struct Choice {
    value: String,
    label: String,
    detail: String,
    is_checked: bool,
}

impl ConsentPage {
    /// No checkbox is selected in advance, except the subject's choices in the earlier consent.
    pub fn new(
        login: &Login,
        provider: &Provider,
        registry: &Registry,
        earlier: Option<&Terms>,
        today: Date,
    ) -> Result<Self, Refusal> {
        let Step::Deciding { csrf, offer, .. } = &login.step else {
            return Err(Refusal::NoSuchLogin);
        };
        let industry = &provider.industry;
        let had = |test: &dyn Fn(&Terms) -> bool| earlier.is_some_and(test);
        let scope = |scope: &Scope| {
            choice(&scope.name, &scope.label, "", had(&|terms| terms.target(&scope.name).is_some()))
        };
        let was_scheduled = had(&|terms| terms.schedule.is_some());
        Ok(Self {
            session: login.id.to_string(),
            csrf: csrf.clone(),
            provider: registry.name_of(provider.org_code),
            recipient: registry.name_of(login.parties.recipient),
            service: registry
                .service(&login.parties.client_id)
                .ok_or(Refusal::NoSuchLogin)?
                .name
                .clone(),
            is_change: earlier.is_some(),
            is_partial: offer.is_partial,
            always: industry.scopes.iter().filter(|s| s.always).map(|s| s.label.clone()).collect(),
            groups: industry
                .scopes
                .iter()
                .filter_map(|scope| group(scope, offer, provider, earlier))
                .collect(),
            scopes: yes_or_no_scopes(provider).map(scope).collect(),
            opt_ins: (industry.opt_ins.iter())
                .map(|o| {
                    choice(&o.name, &o.label, "", had(&|terms| terms.opt_ins.contains(&o.name)))
                })
                .collect(),
            schedules: vec![
                choice(
                    "true",
                    "예, 주 1회",
                    "서비스를 열지 않아도 기본정보와 추가정보를 전송합니다",
                    was_scheduled,
                ),
                choice("false", "아니요", "서비스에서 직접 조회할 때만 전송합니다", !was_scheduled),
            ],
            end_dates: end_dates(today, earlier),
            periods: periods(today, earlier),
        })
    }
}

fn choice(value: &str, label: &str, detail: &str, is_checked: bool) -> Choice {
    Choice {
        value: value.to_owned(),
        label: label.to_owned(),
        detail: detail.to_owned(),
        is_checked,
    }
}

pub fn yes_or_no_scopes(provider: &Provider) -> impl Iterator<Item = &Scope> {
    provider
        .industry
        .scopes
        .iter()
        .filter(|s| !s.always && !s.has_assets && provider.has_scope(&s.name))
}

fn group(
    scope: &Scope,
    offer: &Offer,
    provider: &Provider,
    earlier: Option<&Terms>,
) -> Option<Group> {
    let (mut assets, earlier) = (Vec::new(), earlier.map(Terms::coverage));
    for (place, offered) in
        offer.assets.iter().enumerate().filter(|(_, a)| a.scopes.first() == Some(&scope.name))
    {
        let (key, seqno) = (&offered.asset.key, offered.asset.seqno.as_deref());
        let was_chosen = earlier
            .as_ref()
            .is_some_and(|terms| terms.covers(offered.scopes.iter().map(|s| &**s), key, seqno));
        let (name, rest) = offered.shown.split_first().unwrap_or((key, &[]));
        let numbers = rest
            .iter()
            .map(|text| if Some(&**text) == seqno { format!("{text}회차") } else { text.clone() });
        // An overdraft account is also a loan, so the subject must see all of an asset's scopes.
        let others = offered.scopes[1..].iter().filter_map(|name| provider.industry.scope(name));
        let detail: Vec<_> =
            numbers.chain(others.map(|other| format!("{} 정보 포함", other.label))).collect();
        assets.push(choice(&place.to_string(), name, &detail.join(" · "), was_chosen));
    }
    (!assets.is_empty()).then(|| Group { label: scope.label.clone(), assets })
}

fn end_dates(today: Date, earlier: Option<&Terms>) -> Vec<Choice> {
    let after = |months: i32| today.saturating_add(months.months());
    let mut dates = vec![
        ("1년", Terms::latest_end(today)),
        ("6개월", after(6)),
        ("3개월", after(3)),
        ("1개월", after(1)),
    ];
    let checked = earlier.map_or(dates[0].1, |terms| terms.end_date);
    if dates.iter().all(|(_, date)| *date != checked) {
        dates.insert(0, ("기존과 같이", checked));
    }
    dates
        .into_iter()
        .map(|(label, date)| {
            choice(&korea::format_date(date), label, &until(date), date == checked)
        })
        .collect()
}

fn periods(today: Date, earlier: Option<&Terms>) -> Vec<Choice> {
    let until_end = earlier.is_some_and(|terms| terms.keep_until == terms.end_date);
    let own = earlier
        .map(|terms| terms.keep_until)
        .filter(|date| !until_end && (today..Date::MAX).contains(date));
    let kept = own.map(|date| choice(&korea::format_date(date), "기존과 같이", &until(date), true));
    let forever = "서비스 이용을 끝내거나 삭제를 요구할 때까지";
    let usual = [
        choice(&korea::format_date(Date::MAX), forever, "", !until_end && own.is_none()),
        choice(UNTIL_END, "전송요구 종료시점까지", "", until_end),
    ];
    kept.into_iter().chain(usual).collect()
}

fn until(date: Date) -> String {
    format!("{}년 {}월 {}일까지", date.year(), date.month(), date.day())
}
