//! The report that the operator sends to the provider. The report is Korean text.

use std::fmt::{self, Display};

use jiff::Timestamp;

use crate::catalogue::Api;
use crate::ids::OrgCode;
use crate::provider::Provider;
use crate::time::korea;

pub struct Report {
    provider: OrgCode,
    industry: String,
    relay: OrgCode,
    started: Timestamp,
    /// Each finding, with its check and with what was checked.
    findings: Vec<(Check, String, Finding)>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Check {
    Health,
    Membership,
    Api,
    Paging,
    Period,
    Echo,
    Isolation,
}

const SECTIONS: [(Check, &str); 7] = [
    (Check::Health, "연결 상태"),
    (Check::Membership, "가입 여부 확인"),
    (Check::Api, "API 응답"),
    (Check::Paging, "페이지 나누기"),
    (Check::Period, "조회기간"),
    (Check::Echo, "요청과 응답의 대응"),
    (Check::Isolation, "다른 고객의 정보 차단"),
];

/// The text must not contain a value from a request or a reply.
pub struct Finding {
    verdict: Verdict,
    text: String,
    details: Vec<String>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Verdict {
    Pass,
    Warning,
    Failure,
}

impl Report {
    pub(super) fn new(provider: &Provider, relay: OrgCode, started: Timestamp) -> Self {
        let industry = provider.industry.label.clone();
        Self { provider: provider.org_code, industry, relay, started, findings: Vec::new() }
    }

    pub(super) fn add(&mut self, check: Check, about: impl Display, finding: Finding) {
        self.findings.push((check, about.to_string(), finding));
    }

    pub(super) fn add_for(&mut self, check: Check, api: &Api, finding: Finding) {
        self.add(check, format!("{} {} {} {}", api.version, api.code, api.id, api.name), finding);
    }

    pub fn failures(&self) -> usize {
        self.count(Verdict::Failure)
    }

    fn count(&self, verdict: Verdict) -> usize {
        self.findings.iter().filter(|(.., finding)| finding.verdict == verdict).count()
    }
}

impl Finding {
    pub fn pass(text: impl Into<String>) -> Self {
        Self { verdict: Verdict::Pass, text: text.into(), details: Vec::new() }
    }

    pub fn warn(text: impl Into<String>) -> Self {
        Self { verdict: Verdict::Warning, ..Self::pass(text) }
    }

    pub fn fail(text: impl Into<String>) -> Self {
        Self { verdict: Verdict::Failure, ..Self::pass(text) }
    }

    pub fn with(mut self, name: &str, detail: impl Display) -> Self {
        self.details.push(format!("{name}: {detail}").replace(char::is_control, " "));
        self
    }
}

impl Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [passes, warnings, failures] =
            [Verdict::Pass, Verdict::Warning, Verdict::Failure].map(|verdict| self.count(verdict));
        let result = if failures == 0 { "적합" } else { "부적합" };
        writeln!(f, "기능 적합성 테스트 결과\n")?;
        writeln!(f, "대상 기관: {} ({})", self.provider, self.industry)?;
        writeln!(f, "중계기관: {} (mydata-relay {})", self.relay, env!("CARGO_PKG_VERSION"))?;
        writeln!(f, "일시: {}", korea::time(self.started).strftime("%Y-%m-%d %H:%M:%S KST"))?;
        writeln!(f, "판정: {result} (통과 {passes}, 주의 {warnings}, 실패 {failures})")?;
        for (number, (check, title)) in (1..).zip(SECTIONS) {
            writeln!(f, "\n{number}. {title}")?;
            let mut findings = self.findings.iter().filter(|(own, ..)| *own == check).peekable();
            if findings.peek().is_none() {
                writeln!(f, "  검사한 API가 없습니다.")?;
            }
            for (_, about, Finding { verdict, text, details }) in findings {
                let verdict = match verdict {
                    Verdict::Pass => "통과",
                    Verdict::Warning => "주의",
                    Verdict::Failure => "실패",
                };
                writeln!(f, "  [{verdict}] {about}: {text}")?;
                details.iter().try_for_each(|detail| writeln!(f, "         {detail}"))?;
            }
        }
        writeln!(
            f,
            "\n실패 항목은 가동 전에 고쳐야 합니다. 주의 항목은 판정에 영향을 주지 않습니다."
        )?;
        writeln!(f, "이 보고서에는 고객의 식별자, 자산 번호, 거래 내용이 없습니다.")
    }
}
