//! Recognises a table's column headings.

use anyhow::{Result, ensure};

use super::words::{is_among, key, number, unbracketed};
use crate::onboarding::sheet::Row;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Column {
    Number,
    Section,
    Label,
    Name,
    Type,
    Length,
    Scale,
    Start,
    End,
    Repeat,
    Value,
    Note,
}

const HEADINGS: [(Column, &str); 12] = [
    (Column::Number, "순번 번호 순서 연번 항번 no seq"),
    (
        Column::Section,
        "구분 영역 분류 섹션 전문구분 입출력 입출력구분 요청응답 방향 io inout section",
    ),
    (
        Column::Label,
        "항목명 항목 한글명 한글 국문명 한글항목명 항목한글명 한글필드명 필드한글명 필드명 필드 항목명칭 \
         데이터항목 데이터명 명칭 이름 논리명 field item label",
    ),
    (
        Column::Name,
        "영문명 영문 영문항목명 항목영문명 영문필드명 필드영문명 항목id 필드id 변수명 물리명 컬럼명 id \
         name fieldname fieldid",
    ),
    (
        Column::Type,
        "타입 형식 유형 속성 형태 자료형 데이터타입 데이터형식 데이터유형 type datatype mode pic picture",
    ),
    (
        Column::Length,
        "길이 크기 자리수 자릿수 바이트 사이즈 항목길이 필드길이 데이터길이 len length size byte bytes width",
    ),
    (
        Column::Scale,
        "소수 소수점 소수자리 소수점자리 소수자릿수 소수점이하 소수자리수 소수점자리수 소수점자릿수 \
         소수점이하자리수 소수부 scale decimals",
    ),
    (Column::Start, "시작위치 시작 오프셋 옵셋 위치 offset start pos position from"),
    (Column::End, "누적 누계 누적길이 길이누계 누적위치 종료위치 끝위치 종료 끝 end to"),
    (Column::Repeat, "반복 반복횟수 반복수 반복여부 occurs"),
    (Column::Value, "값 설정값 고정값 value"),
    (Column::Note, "비고 설명 내용 항목설명 상세설명 참고 note remark remarks description comment"),
];

/// What each column of a table holds.
pub struct Columns(Vec<Option<Column>>);

pub fn is_heading(row: &Row) -> bool {
    let found = Columns::of(row);
    let has_no_number = row.cells.iter().all(|cell| number(cell).is_none());
    has_no_number && found.0.iter().flatten().count() >= 2
}

impl Columns {
    /// Reads a heading of one row, or of two rows with merged cells. Also returns how many rows the
    /// heading has.
    pub fn read(row: &Row, below: Option<&Row>) -> Result<Option<(Self, usize)>> {
        if !is_heading(row) {
            return Ok(None);
        }
        let (mut columns, mut rows) = (Self::of(row), 1);
        if let Some(below) = below.filter(|it| it.number == row.number + 1 && is_heading(it)) {
            let lower = Self::of(below).0;
            columns.0.resize(columns.0.len().max(lower.len()), None);
            for (upper, lower) in columns.0.iter_mut().zip(lower) {
                *upper = lower.or(*upper);
            }
            rows = 2;
        }
        let count = |wanted| columns.0.iter().filter(|it| **it == Some(wanted)).count();
        let (labels, names) = (count(Column::Label), count(Column::Name));
        if labels + names == 0 || count(Column::Length) + count(Column::Type) == 0 {
            return Ok(None);
        }
        ensure!(
            count(Column::Length) < 2 && (labels < 2 || count(Column::Type) < 2),
            "there are two columns of lengths; put tables below each other, not side by side"
        );
        // 항목명 beside 필드명: the second is the program's name for the field.
        let mut labels = columns.0.iter_mut().filter(|it| **it == Some(Column::Label));
        if let Some(second) = labels.nth(1).filter(|_| names == 0) {
            *second = Some(Column::Name);
        }
        Ok(Some((columns, rows)))
    }

    fn of(row: &Row) -> Self {
        let find = |word: String| HEADINGS.iter().find(|(_, list)| is_among(&word, list));
        let column = |cell: &String| find(key(cell)).or_else(|| find(key(&unbracketed(cell))));
        Self(row.cells.iter().map(|cell| column(cell).map(|(column, _)| *column)).collect())
    }

    /// The cells of every column of this kind that are not empty.
    pub fn all<'a>(&self, wanted: Column, row: &'a Row) -> Vec<&'a str> {
        let cells = self.0.iter().zip(&row.cells).filter(|(column, _)| **column == Some(wanted));
        cells.map(|(_, cell)| &**cell).filter(|cell| !["", "-"].contains(cell)).collect()
    }

    pub fn get<'a>(&self, wanted: Column, row: &'a Row) -> &'a str {
        self.all(wanted, row).first().copied().unwrap_or_default()
    }
}
