//! The layout of the sandbox's 전문 bank as a sheet, and ways to save and draft a sheet.

use std::fs;
use std::io::{Cursor, Write};
use std::process::Command;

use quick_xml::escape::escape;
use zip::ZipWriter;
use zip::write::SimpleFileOptions;

use crate::harness::relay_command;
use crate::harness::saved::{MEMORY_CAP, outcome};

pub const HEADER: &str = r#"예시은행 마이데이터 전문 설계서,,,,,,,
작성: 전산부,,,,,,,

구분,순번,항목,,타입,길이,시작위치,비고
,,한글명,영문명,,,,
공통부,1,전문길이,MSG_LEN,9(6),6,0,길이 필드 자신은 제외
,2,식별코드,SYS_ID,X(4),4,6,"""MYDT"" 고정"
,3,전문종별,MSG_TYPE,X(4),4,10,"요청: 0200, 응답: 0210"
,4,업무구분,JOB_CD,X(6),6,14,
,5,전문일련번호,MSG_NO,9(6),6,20,
,6,전송일자,SND_DT,9(8),8,26,YYYYMMDD
,7,전송시간,SND_TM,9(6),6,34,HHMMSS
,8,응답코드,RSP_CD,X(4),4,40,0000: 정상
,9,연계정보(CI),CI,X(88),88,44,
,10,요청건수,REQ_CNT,9(3),3,132,
,11,연속여부,CONT_YN,X(1),1,135,Y/N
,12,연속키,CONT_KEY,X(20),20,136,
합계,,,,,156,,
"#;

pub const ACCOUNTS: &str = "은행-001 계좌 목록 조회 (업무구분: INQ010)
No,항목명,속성,길이(Byte),누적
[요청]
1,조회 타임스탬프,N,14,14
[응답]
1,조회 타임스탬프,N,14,14
2,고객정보 최초생성일,AN,8,22
3,조회건수,N,3,25
반복부 시작
4,계좌번호,AN,20,45
5,회차번호,AN,7,52
6,외화계좌여부,AN,1,53
7,상품명,AH,60,113
8,마이너스약정여부,AN,1,114
9,계좌구분,AN,4,118
10,계좌상태,AN,1,119
반복부 끝
";

pub const TRANSACTIONS: &str = r#"2. 수신계좌 거래내역 조회,,업무구분,INQ040
구분,순번,항목명,영문명,타입,길이,오프셋,비고
요청,1,계좌번호,ACCT_NO,X(20),20,150,
,2,회차번호,TURN_NO,X(7),7,170,
,3,조회시작일자,ST_DT,9(8),8,177,
,4,조회종료일자,ED_DT,9(8),8,185,
,,합계,,,43,,
응답,1,조회건수,REC_CNT,9(3),3,150,
반복부,2,거래일자,TR_DT,9(8),8,0,
,3,거래시간,TR_TM,9(6),6,8,
,4,거래일련번호,TR_SEQ,X(16),16,14,
,5,거래유형,TR_TP,X(2),2,30,
,6,채널명,CHNL_NM,X(10),10,32,"창구, 자동이체 등"
,7,통화코드,CCY,X(3),3,42,
,8,거래금액,TR_AMT,S9(15)V999 SIGN LEADING SEPARATE,19,45,
,9,거래후 잔고,AF_BAL,S9(15)V9(3) SIGN LEADING SEPARATE,19,64,
,10,납입회차,PAY_TURN,9(6),6,83,
,11,적요,RMK,X(40),40,89,
,,반복부 소계,,,129,,
※ 요청 시 응답코드는 공백으로 채운다
"#;

/// Runs `mapping draft ARGUMENTS` on one file, under the memory cap.
pub fn draft(arguments: &str, sheet: impl AsRef<[u8]>) -> Result<String, String> {
    let dir = tempfile::tempdir().unwrap();
    fs::write(dir.path().join("layout"), sheet).unwrap();
    let mut command = Command::new(MEMORY_CAP[0]);
    command.arg(MEMORY_CAP[1]).arg(relay_command().get_program()).args(["mapping", "draft"]);
    outcome(command.args(arguments.split(' ')).arg(dir.path().join("layout")))
}

pub fn cells(sheet: &str) -> Vec<Vec<String>> {
    let mut reader = csv::ReaderBuilder::new();
    let reader = reader.has_headers(false).flexible(true).from_reader(sheet.as_bytes());
    reader.into_records().map(|row| row.unwrap().iter().map(str::to_owned).collect()).collect()
}

/// A workbook as Excel saves it: shared strings, numbers, and no empty cells.
pub fn workbook(tabs: &[(&str, &str)]) -> Vec<u8> {
    let (mut strings, mut contents) = (Vec::new(), Vec::new());
    for (name, sheet) in tabs {
        let mut xml = Vec::new();
        for (row, cells) in (1..).zip(cells(sheet)) {
            xml.push(format!("<row r=\"{row}\">"));
            for (column, cell) in ('B'..).zip(cells).filter(|(_, cell)| !cell.is_empty()) {
                if cell.parse::<u32>().is_ok() {
                    xml.push(format!("<c r=\"{column}{row}\"><f>1+1</f><v>{cell}</v></c>"));
                } else {
                    xml.push(format!(
                        "<c r=\"{column}{row}\" t=\"s\"><v>{}</v></c>",
                        strings.len()
                    ));
                    strings.push(format!(
                        "<si><r><t>{}</t></r><rPh><t>x</t></rPh></si>",
                        escape(cell)
                    ));
                }
            }
            xml.push("</row>".to_owned());
        }
        contents.push((*name, xml.concat()));
    }
    packed(&contents, &strings.concat())
}

/// A workbook of each tab's name and XML rows, and of the XML of the shared strings.
pub fn packed(tabs: &[(&str, String)], strings: &str) -> Vec<u8> {
    let mut archive = ZipWriter::new(Cursor::new(Vec::new()));
    let mut add = |name: &str, xml: String| {
        archive.start_file(name, SimpleFileOptions::default()).unwrap();
        archive.write_all(xml.as_bytes()).unwrap();
    };
    let mut sheets = Vec::new();
    let mut links =
        vec![r#"<Relationship Id="s" Type="a/sharedStrings" Target="/xl/s.xml"/>"#.to_owned()];
    for (id, (name, rows)) in tabs.iter().enumerate() {
        sheets.push(format!(r#"<sheet name="{name}" sheetId="9" r:id="r{id}"/>"#));
        links.push(format!(r#"<Relationship Id="r{id}" Type="a/worksheet" Target="{id}.xml"/>"#));
        add(
            &format!("xl/{id}.xml"),
            format!("<worksheet><sheetData>{rows}</sheetData></worksheet>"),
        );
    }
    add("xl/workbook.xml", format!("<workbook><sheets>{}</sheets></workbook>", sheets.concat()));
    add("xl/_rels/workbook.xml.rels", format!("<Relationships>{}</Relationships>", links.concat()));
    add("xl/s.xml", format!("<sst>{strings}</sst>"));
    archive.finish().unwrap().into_inner()
}
