//! Matches a sheet's fields to the standard's, by name, by label or by a listed synonym.
//!
//! There is no similarity score. If two rows have an equal claim to one field, neither gets it.

use super::layout::Field;
use super::remarks::JOB;
use super::words::{is_among, key, unbracketed};

/// Words that mean the same in every label. Longer words come first.
const SAME: [(&str, &str); 11] = [
    ("연월", "년월"),
    ("년월일", "일"),
    ("일자", "일"),
    ("금액", "액"),
    ("잔고", "잔액"),
    ("건수", "수"),
    ("갯수", "수"),
    ("개수", "수"),
    ("이자율", "금리"),
    ("이율", "금리"),
    ("명칭", "명"),
];

const SYNONYMS: [(&str, &str); 34] = [
    ("$ci", "연계정보 ci ci값 ci번호 고객ci 연계정보ci ci연계정보 userci custci"),
    ("$sequence", "전문일련번호 전문번호 전문관리번호 전문추적번호 전문순번 msgseq"),
    ("$tran_id", "거래고유번호 처리고유번호 tranid txid"),
    ("$now", "전송일시 전문전송일시 송신일시 요청일시 전문생성일시"),
    ("$today", "전송일자 전송일 전문전송일자 전문전송일 송신일자 요청일자"),
    ("$clock", "전송시간 전송시각 전문전송시간 전문전송시각 송신시간 요청시간"),
    ("$job", JOB),
    (
        "$more",
        "연속여부 연속거래여부 연속조회여부 다음페이지여부 다음자료유무 다음데이터유무 nextyn",
    ),
    ("$total", "총건수 전체건수 총조회건수 totalcnt totcnt"),
    ("$position", "시작순번 조회시작순번 조회시작번호"),
    ("$page", "페이지번호 요청페이지 pageno"),
    ("rsp_code", "응답코드 결과코드 처리결과 처리결과코드 respcode rspcd respcd resultcode"),
    ("next_page", "연속키 다음키 연속조회키 연속거래키 다음조회키 다음페이지키 nextkey"),
    ("limit", "요청건수 조회요청건수 최대조회건수 페이지크기 reqcnt"),
    ("search_timestamp", "조회타임스탬프"),
    ("account_num", "계좌번호 조회계좌번호 acctno accountno acno"),
    ("seqno", "회차번호"),
    ("from_date", "조회시작일자 조회시작일 거래시작일자 startdate fromdt"),
    ("to_date", "조회종료일자 조회종료일 거래종료일자 enddate todt"),
    ("from_month", "조회시작년월 조회시작월"),
    ("to_month", "조회종료년월 조회종료월"),
    ("currency_code", "통화 통화구분 currcd ccy"),
    ("prod_name", "상품명 계좌상품명"),
    ("account_type", "계좌종류 계좌유형"),
    ("issue_date", "개설일 개설일자 신규일 신규일자"),
    ("exp_date", "만기일 만기일자"),
    ("balance_amt", "잔액 거래후잔액 계좌잔액"),
    ("withdrawable_amt", "지급가능금액 인출가능금액 출금가능잔액"),
    ("trans_dtime", "거래일시 거래일자 거래일"),
    ("trans_no", "거래일련번호 거래순번"),
    ("trans_amt", "거래금액 tramt"),
    ("trans_memo", "적요 적요내용 통장인자내용"),
    ("card_num", "카드번호 cardno"),
    ("insu_num", "증권번호 보험증권번호"),
];

/// A field of the standard, or a value that the relay supplies.
#[derive(Clone, Copy)]
pub struct Target<'a> {
    pub name: &'a str,
    pub label: &'a str,
}

#[derive(Clone, PartialEq, Eq)]
pub enum Match<'a> {
    To(&'a str),
    /// The targets that the row could mean.
    Unsure(Vec<&'a str>),
    Nothing,
}

/// The better claims come first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Claim {
    Name,
    Label,
    Synonym,
}

/// One match for each of `fields`.
pub fn assign<'a>(fields: &[&Field], targets: &[Target<'a>]) -> Vec<Match<'a>> {
    let claims: Vec<Vec<(Claim, &str)>> =
        fields.iter().map(|field| claims(field, targets)).collect();
    let decide = |own: &Vec<(Claim, &'a str)>| match own[..] {
        [] => Match::Nothing,
        [(claim, name)] => {
            let rivals = claims.iter().flatten().filter(|it| it.1 == name && it.0 <= claim);
            if rivals.count() == 1 { Match::To(name) } else { Match::Unsure(vec![name]) }
        }
        _ => Match::Unsure(own.iter().map(|(_, name)| *name).collect()),
    };
    claims.iter().map(decide).collect()
}

/// Synonyms count only if the row has no exact name or label.
fn claims<'a>(field: &Field, targets: &[Target<'a>]) -> Vec<(Claim, &'a str)> {
    let texts: Vec<_> =
        [&field.label, &field.name].into_iter().filter(|it| !key(it).is_empty()).collect();
    let exact: Vec<_> = texts.iter().map(|text| key(text)).collect();
    let bare: Vec<_> = texts.iter().map(|text| key(&unbracketed(text))).collect();
    let loose: Vec<_> = bare.iter().map(|word| folded(word)).filter(|it| !it.is_empty()).collect();
    let claim = |target: &Target| {
        let is_listed = |(name, list): &(&str, &str)| {
            *name == target.name && bare.iter().any(|word| is_among(word, list))
        };
        let label = unbracketed(target.label);
        if !target.name.starts_with('$') && exact.contains(&key(target.name)) {
            Some(Claim::Name)
        } else if exact.contains(&key(target.label)) {
            Some(Claim::Label)
        } else if label.split("또는").any(|it| loose.contains(&folded(&key(it))))
            || SYNONYMS.iter().any(is_listed)
        {
            Some(Claim::Synonym)
        } else {
            None
        }
    };
    let mut found: Vec<_> = targets.iter().filter_map(|it| Some((claim(it)?, it.name))).collect();
    if found.iter().any(|(claim, _)| *claim != Claim::Synonym) {
        found.retain(|(claim, _)| *claim != Claim::Synonym);
    }
    // Two fields of the standard may share a label. The name then decides.
    if let Some(&(_, named)) = found.iter().find(|(claim, _)| *claim == Claim::Name)
        && targets.iter().any(|it| it.name == named && exact.contains(&key(it.label)))
    {
        found.retain(|(_, name)| *name == named);
    }
    found
}

fn folded(word: &str) -> String {
    let word = word.strip_suffix("코드").unwrap_or(word);
    SAME.iter().fold(word.to_owned(), |word, (from, to)| word.replace(from, to))
}
