//! The operator's rate limits: token buckets for services, APIs and providers.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use governor::clock::{Clock, DefaultClock};
use governor::middleware::NoOpMiddleware;
use governor::state::keyed::HashMapStateStore;
use governor::{Quota, RateLimiter};
use jiff::civil::Time;

use super::shares::{Shares, Spent};
use crate::config::{Dimension, RateConfig};
use crate::ids::{ApiCode, ClientId, OrgCode};
use crate::refusal::Refusal;

pub struct Rates<C: Clock = DefaultClock>(Vec<Rule<C>>);

/// The values that select a call's buckets. All three values have been checked, so the number of
/// buckets is bounded.
#[derive(Clone, Copy)]
pub struct Traffic<'a> {
    pub service: &'a ClientId,
    pub api: ApiCode,
    pub provider: OrgCode,
}

struct Rule<C: Clock> {
    config: RateConfig,
    buckets: Arc<Buckets<C>>,
    /// Present only in a cluster.
    shares: Option<Arc<Shares<Key>>>,
}

/// The buckets in a report, keyed by their names in the database.
pub struct Receipt<'a>(HashMap<String, (&'a Shares<Key>, Key)>);

type Buckets<C> =
    RateLimiter<Key, HashMapStateStore<Key>, C, NoOpMiddleware<<C as Clock>::Instant>>;
type Key = (Option<ClientId>, Option<ApiCode>, Option<OrgCode>);

impl Rates {
    pub fn new(configs: &[RateConfig]) -> Self {
        Self::with_clock(configs, &DefaultClock::default())
    }

    pub(super) fn shared(mut self) -> Self {
        for rule in &mut self.0 {
            rule.shares = Some(Shares::new(&rule.config).into());
        }
        self
    }

    /// The calls that this node has admitted since its last report.
    pub fn report(&self) -> (Vec<Spent>, Receipt<'_>) {
        let (mut spent, mut receipt) = (Vec::new(), HashMap::default());
        for (position, rule) in self.0.iter().enumerate() {
            let Some(shares) = rule.shares.as_deref() else { continue };
            for (key, cost) in shares.take() {
                let service = key.0.as_ref().map_or("", ClientId::as_str);
                let api = key.1.as_ref().map_or("", ApiCode::as_str);
                let provider = key.2.as_ref().map_or("", OrgCode::as_str);
                let bucket = format!("{position}/{service}/{api}/{provider}");
                receipt.insert(bucket.clone(), (shares, key));
                spent.push(Spent { bucket, cost });
            }
        }
        (spent, Receipt(receipt))
    }
}

impl Receipt<'_> {
    /// Applies the database's answer: the time until each shared bucket is full again.
    pub fn settle(mut self, waits: Vec<(String, Duration)>) {
        for (bucket, wait) in waits {
            if let Some((shares, key)) = self.0.remove(&bucket) {
                shares.note(key, wait);
            }
        }
    }
}

impl<C: Clock + Clone> Rates<C> {
    fn with_clock(configs: &[RateConfig], clock: &C) -> Self {
        let rule = |config: &RateConfig| {
            let quota = Quota::per_second(config.per_second)
                .allow_burst(config.burst.unwrap_or(config.per_second));
            Rule {
                config: config.clone(),
                buckets: RateLimiter::hashmap_with_clock(quota, clock.clone()).into(),
                shares: None,
            }
        };
        let mut rules: Vec<_> = configs.iter().map(rule).collect();
        // Per-service limits are checked first, so that a service's refused calls do not use up a
        // bucket that other services share.
        rules.sort_by_key(|Rule { config, .. }| {
            config.service.is_none() && !config.per.contains(&Dimension::Service)
        });
        Self(rules)
    }

    /// A rule that has not changed keeps its buckets.
    pub fn inherit(&mut self, old: &Self) {
        let mut old: Vec<_> = old.0.iter().collect();
        for rule in &mut self.0 {
            // Each old rule is reused only once. Otherwise duplicate rules would share buckets and
            // count a call twice.
            if let Some(same) = old.iter().position(|old| old.config == rule.config) {
                let same = old.remove(same);
                (rule.buckets, rule.shares) = (Arc::clone(&same.buckets), same.shares.clone());
            }
        }
    }

    pub fn spend(&self, traffic: Traffic, time: Time) -> Result<(), Refusal> {
        for Rule { config, buckets, shares } in &self.0 {
            let applies = config.service.as_ref().is_none_or(|only| only == traffic.service)
                && config.api.is_none_or(|only| only == traffic.api)
                && config.provider.is_none_or(|only| only == traffic.provider)
                && config.hours.is_none_or(|hours| hours.contains(time));
            if !applies {
                continue;
            }
            let per = |dimension| config.per.contains(&dimension);
            let key = (
                per(Dimension::Service).then(|| traffic.service.clone()),
                per(Dimension::Api).then_some(traffic.api),
                per(Dimension::Provider).then_some(traffic.provider),
            );
            let own = || {
                buckets.check_key(&key).map_err(|until| Refusal::RateLimited {
                    retry_after: until.wait_time_from(buckets.clock().now()),
                })
            };
            match shares {
                Some(shares) => shares.spend(&key, own)?,
                None => own()?,
            }
        }
        Ok(())
    }

    pub fn sweep(&self) {
        for Rule { buckets, .. } in &self.0 {
            buckets.retain_recent();
            buckets.shrink_to_fit();
        }
    }
}

#[cfg(test)]
mod tests {
    use governor::clock::FakeRelativeClock;
    use jiff::civil::time;

    use super::*;
    use crate::config::LimitsConfig;

    fn rates(rules: &str) -> (Rates<FakeRelativeClock>, FakeRelativeClock) {
        let config: LimitsConfig = toml::from_str(&format!("rates = [{rules}]")).unwrap();
        let clock = FakeRelativeClock::default();
        (Rates::with_clock(&config.rates, &clock), clock)
    }

    fn passes(rates: &Rates<FakeRelativeClock>, service: &str, api: &str, hour: i8) -> bool {
        let (service, api) = (&service.parse().unwrap(), api.parse().unwrap());
        rates
            .spend(Traffic { service, api, provider: "P".parse().unwrap() }, time(hour, 0, 0, 0))
            .is_ok()
    }

    #[test]
    fn a_rule_counts_only_its_own_calls_in_its_own_hours() {
        let (rates, _) =
            rates(r#"{ per = ["service"], api = "BA04", hours = "0900:1800", per_second = 1 }"#);
        assert!(passes(&rates, "a", "BA04", 9));
        assert!(!passes(&rates, "a", "BA04", 9));
        assert!(
            passes(&rates, "a", "BA04", 18)
                && passes(&rates, "a", "BA01", 9)
                && passes(&rates, "b", "BA04", 9)
        );
    }

    #[test]
    fn a_throttled_service_does_not_use_up_the_providers_limit() {
        let (rates, _) = rates(
            r#"{ per = ["provider"], per_second = 2 }, { per = ["service"], per_second = 1 }"#,
        );
        assert_eq!((0..10).filter(|_| passes(&rates, "a", "BA04", 9)).count(), 1);
        assert!(passes(&rates, "b", "BA04", 9));
        assert!(!passes(&rates, "c", "BA04", 9));
    }

    #[test]
    fn a_sweep_forgets_idle_buckets_and_keeps_throttled_ones() {
        let (rates, clock) = rates(r#"{ per = ["service"], per_second = 1 }"#);
        assert!((0..100_000).all(|n| passes(&rates, &format!("s{n}"), "BA04", 9)));
        clock.advance(Duration::from_mins(1));
        assert!(passes(&rates, "busy", "BA04", 9));
        rates.sweep();
        assert_eq!(rates.0[0].buckets.len(), 1);
        assert!(!passes(&rates, "busy", "BA04", 9));
    }
}
