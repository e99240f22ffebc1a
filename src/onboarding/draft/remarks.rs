//! Reads the few facts that remarks (비고) state in a fixed way.

use super::layout::{Direction, Field};
use super::words::{is_among, key, tokens, unbracketed};

pub const JOB: &str =
    "업무구분 업무구분코드 업무코드 거래코드 거래구분코드 서비스코드 서비스id 전문id trcode";

fn is_code(word: &str) -> bool {
    word.bytes().all(|byte| byte.is_ascii_alphanumeric())
}

/// The code in a title such as `업무구분: INQ040`.
pub fn job(title: &str) -> Option<String> {
    // Without a digit, the word could be a field's English name.
    let is_job = |word: &str| word.len() > 2 && is_code(word) && word.contains(char::is_numeric);
    let words = tokens(title);
    let pair = words.windows(2).find(|pair| is_among(&key(pair[0]), JOB) && is_job(pair[1]))?;
    Some(pair[1].to_owned())
}

/// The number in `20회` or `OCCURS 20`, and whether that number is only an upper bound.
pub fn times(remark: &str) -> (Option<u32>, bool) {
    let remark = remark.to_lowercase().replace("최대", "최대 ");
    let words = tokens(&remark);
    let counted = words.iter().find_map(|word| word.split_once(['회', '건', '번'])?.0.parse().ok());
    let is_before = |word| is_among(word, "occurs max 최대");
    let named = words.windows(2).find_map(|it| it[1].parse().ok().filter(|_| is_before(it[0])));
    let is_variable = remark.contains('~')
        || words.iter().any(|word| is_among(word, "최대 max depending 가변 to"));
    let times: Option<u16> = counted.or(named).filter(|times| *times > 0);
    (times.map(u32::from), is_variable)
}

pub fn is_count(field: &Field) -> bool {
    [&field.label, &field.name].iter().any(|text| {
        let word = key(&unbracketed(text));
        ["건수", "횟수", "개수", "갯수", "목록수", "적용수", "cnt", "count"]
            .iter()
            .any(|it| word.ends_with(it))
    })
}

/// The field's fixed text: from the column of values, from `"MYDT" 고정`, or from `요청 0200, 응답 0210`.
pub fn constant(field: &Field, direction: Direction) -> Option<String> {
    let fills = |word: &str| is_code(word) && word.len() == field.picture.width as usize;
    let is_blank = |word: &str| is_among(&key(word), "space spaces blank null zero zeros");
    let is_format = |word: &str| ["yy", "hhmm", "mmdd"].iter().any(|it| key(word).contains(it));
    let is_value = |word: &str| fills(word) && !is_blank(word) && !is_format(word);
    let value = field.value.trim_matches(['"', '\'', '“', '”', '‘', '’']);
    if is_value(value) {
        return Some(value.to_owned());
    }
    let side = |word: &str| match word.trim_end_matches(['시', '은']).trim_end_matches("전문") {
        "요청" => Some(Direction::Request),
        "응답" => Some(Direction::Reply),
        _ => None,
    };
    [&field.value, &field.note].into_iter().find_map(|text| match tokens(text)[..] {
        [word, "고정" | "고정값"] | ["고정" | "고정값", word] if is_value(word) => {
            Some(word.to_owned())
        }
        [a, b, c, d] => [(a, b), (c, d)].into_iter().find_map(|(first, second)| {
            let (own, word) = if side(first).is_some() { (first, second) } else { (second, first) };
            Some(word.to_owned()).filter(|_| side(own) == Some(direction) && is_value(word))
        }),
        _ => None,
    })
}

/// The result code in `0000: 정상` or `정상 0000`, at the start of a remark.
pub fn success_code(field: &Field) -> Option<&str> {
    let ([code, "정상" | "성공" | "정상처리", ..] | ["정상" | "성공" | "정상처리", code, ..]) =
        tokens(&field.note)[..]
    else {
        return None;
    };
    Some(code).filter(|code| is_code(code) && code.len() == field.picture.width as usize)
}

/// The `strftime` format of a remark such as `YYYY-MM-DD`, if that spelling fills the field.
pub fn date_format(field: &Field) -> Option<String> {
    let text = format!("{} {} {}", field.label, field.value, field.note).to_uppercase();
    let is_in_format = |c: char| "YMDHIS24-./: ".contains(c);
    let mut spelt = text.split(|c| !is_in_format(c)).map(|it| it.trim_matches([' ', '.', ':']));
    let spelt = spelt.find(|it| it.contains("YYYY"))?.replace("HH24", "HH");
    let (date, time) = spelt.split_at(spelt.find("HH").unwrap_or(spelt.len()));
    let date = date.replace("YYYY", "%Y").replace("MM", "%m").replace("DD", "%d");
    let time = time.replace("MM", "%M").replace("MI", "%M").replace("HH", "%H").replace("SS", "%S");
    Some(date + &time).filter(|_| spelt.len() == field.picture.width as usize)
}
