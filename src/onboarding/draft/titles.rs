//! Reads what a title says about the rows below it, such as `응답 반복부 (20회)`.

use super::layout::Direction;
use super::words::{is_among, key, tokens, unbracketed};
use crate::catalogue::Api;

const HEADER: &str = "공통 공통헤더 전문헤더 전문공통 헤더 header common";
const BODY: &str = "개별 업무 업무개별 데이터 data 본문 바디 body";
const LIST: &str = "반복 배열 그리드 occurs array loop grid repeat";
const REQUEST: &str = "요청 입력 request req input";
const REPLY: &str = "응답 출력 response reply res output";
/// A longer text is a sentence.
const TITLE_WORDS: usize = 12;

#[derive(Default)]
pub struct Title {
    /// `Some(true)` for the header (공통부), and `Some(false)` for a body (개별부).
    pub is_header: Option<bool>,
    pub direction: Option<Direction>,
    pub list: Option<ListMark>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ListMark {
    Start,
    End,
}

impl Title {
    pub fn read(text: &str) -> Self {
        let mut title = Self::default();
        let words: Vec<String> = tokens(text).into_iter().map(key).collect();
        if words.len() > TITLE_WORDS {
            return title;
        }
        let has = |list| words.iter().any(|word| is_among(stem(word), list));
        let has_ending = |ending| words.iter().any(|word| stem(word).ends_with(ending));
        let has_start = |start| words.iter().any(|word| word.starts_with(start));
        if has(HEADER) || has_ending("공통") {
            title.is_header = Some(true);
        } else if has(BODY) || has_ending("개별") {
            title.is_header = Some(false);
        }
        let is_request = has(REQUEST) || has_ending("요청") || has_start("요청공통");
        let is_reply = has(REPLY) || has_ending("응답") || has_start("응답공통");
        title.direction =
            match (is_request || has_start("요청개별"), is_reply || has_start("응답개별")) {
                (true, true) => Some(Direction::Both),
                (true, false) => Some(Direction::Request),
                (false, true) => Some(Direction::Reply),
                (false, false) => None,
            };
        if has(LIST) || has_start("반복부") || has_ending("반복") || has_start("반복끝") {
            let is_end = has("end") || has_ending("끝") || has_ending("종료");
            title.list = Some(if is_end { ListMark::End } else { ListMark::Start });
        }
        title
    }

    pub fn is_empty(&self) -> bool {
        self.is_header.is_none() && self.direction.is_none() && self.list.is_none()
    }
}

/// 공통부, 공통정보부 and 공통영역 all become 공통.
fn stem(word: &str) -> &str {
    let mut word = word.trim_end_matches(|c: char| c.is_ascii_digit());
    for ending in ["레이아웃", "부", "영역", "구간", "항목", "정보", "전문", "메시지"]
    {
        word = word.strip_suffix(ending).unwrap_or(word);
    }
    word
}

/// Whether `text` is a footnote, whose words do not start a section.
pub fn is_footnote(text: &str) -> bool {
    let is_marked = ["※", "*", "주)", "참고"].iter().any(|mark| text.starts_with(mark));
    is_marked && tokens(text).len() > 2
}

/// Whether `text` is only the name of a section, such as `공통부` or `반복부(20회)`.
pub fn is_section_name(text: &str) -> bool {
    let word = key(&unbracketed(text));
    let is_name = [HEADER, BODY, LIST].iter().any(|list| is_among(stem(&word), list));
    is_name && (word.ends_with('부') || is_among(&word, "header 헤더 공통헤더"))
}

/// Whether `text` names a total, such as `합계` or `공통부 계`.
pub fn is_total(text: &str) -> bool {
    let word = key(&unbracketed(text));
    let totals = "합계 소계 총계 총길이 전체길이 총전문길이 길이합계 total 계";
    totals.split(' ').filter_map(|total| word.strip_suffix(total)).any(|before| {
        ["", "총", "전문", "전체"].contains(&before) || !Title::read(before).is_empty()
    })
}

/// The one API whose code or ID is in `text`, or else whose whole name is.
pub fn api<'a>(text: &str, apis: &[&'a Api]) -> Option<&'a Api> {
    let (words, joined) = (tokens(text), key(text));
    let by_code = |api: &&Api| {
        words.iter().any(|word| word.eq_ignore_ascii_case(api.code.as_str()))
            || joined.contains(&key(&api.id))
    };
    // 계좌 목록 조회 is also the end of other names, so a name must start the title's Korean text.
    let korean = joined.trim_start_matches(|c: char| c.is_ascii());
    let korean = korean.trim_start_matches("전문명");
    let by_name = |api: &&Api| korean.starts_with(key(&api.name).trim_end_matches("조회"));
    let mut found: Vec<&Api> = apis.iter().copied().filter(by_code).collect();
    if found.is_empty() {
        found.extend(apis.iter().copied().filter(by_name));
    }
    if let [only] = found[..] { Some(only) } else { None }
}
