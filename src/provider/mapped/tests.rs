use proptest::prelude::*;

use super::fuzz::spelling;
use super::text::Charset;

#[test]
fn a_value_is_read_exactly_or_refused() {
    let (refused, absent) = (Err(()), Ok(None));
    let is = |value| Ok(Some(value));
    for (kind, settings, given, expected) in [
        ("F(18,3)", "", "1,234,567.10", is("1234567.10")),
        ("F(18,3)", "", "-9,007,199,254,740,993", is("-9007199254740993")),
        ("F(18,3)", "", "1,5", refused),
        ("F(18,3)", "", "1.234,56", refused),
        ("F(18,3)", "", "1,000원", refused),
        ("F(18,3)", "decimals = 2", "+000012345", is("123.45")),
        ("F(18,3)", "decimals = 5", "-7", is("-0.00007")),
        ("F(18,3)", "decimals = 2", "-0000", is("0")),
        ("F(18,3)", "decimals = 2", "123.45", refused),
        ("F(18,3)", "width = 7", "000-120", is("-120")),
        ("F(18,3)", "width = 7", "001-120", refused),
        ("F(18,3)", "width = 7", "000120-", refused),
        ("F(18,3)", "width = 7", "00 0120", refused),
        ("F(18,3)", "sign = 'trailing'", "000120-", is("-120")),
        ("F(18,3)", "sign = 'overpunch'; decimals = 1", "0012J", is("-12.1")),
        ("F(18,3)", "sign = 'overpunch'", "0012{", is("120")),
        ("F(18,3)", "width = 4; absent = ['0']", "0000", absent),
        ("F(18,3)", "width = 4", "    ", absent),
        ("DATE", "", "00000000", absent),
        ("DATE", "format = '%Y년 %m월 %d일'", "2024년 2월 29일", is("20240229")),
        ("DATE", "format = '%Y-%m-%d'", "2023-02-29", refused),
        ("DATE", "format = '%Y.%m.%d'", "24.02.29", refused),
        ("DATE", "format = '%Y.%m.%d'", "0001.01.01", is("00010101")),
        ("DATE", "format = '%y%m%d'", "24111", refused),
        (
            "DTIME",
            "format = '%Y-%m-%dT%H:%M:%S%:z'",
            "2023-12-31T15:00:00+00:00",
            is("20240101000000"),
        ),
        ("MONTH", "format = '%Y/%m'", "2024/02", is("202402")),
        ("aN(7)", "width = 3; pad = 'zeros-before'", "001", is("1")),
        ("aN(2)", "codes = 'state'", "A", is("01")),
        ("aN(2)", "codes = 'state'", "B", refused),
        ("AH(30)", "", "예시\u{3000}\u{3000}", is("예시")),
    ] {
        let found = spelling(kind, settings).read(given).map_err(drop);
        assert_eq!(
            found,
            expected.map(|value| value.map(str::to_owned)),
            "{given} with {settings}"
        );
    }
}

#[test]
fn a_request_value_is_padded_in_bytes_and_never_cut() {
    for (kind, settings, value, expected) in [
        ("AH(30)", "width = 6", "똠방", Some("똠방  ")),
        ("AH(30)", "width = 3", "똠방", None),
        ("AH(30)", "width = 9", "😀", None),
        ("aN(7)", "width = 3; pad = 'spaces-before'", "1", Some("  1")),
        ("N(3)", "width = 2", "500", None),
        ("F(18,3)", "width = 7; decimals = 2; sign = 'leading'", "1.5", Some("+000150")),
        ("F(18,3)", "width = 7; decimals = 2", "1.505", None),
        ("DATE", "width = 10; format = '%Y-%m-%d'", "20240229", Some("2024-02-29")),
        ("aN(2)", "width = 1; codes = 'state'", "02", None),
    ] {
        let spelling = spelling(kind, settings);
        let found = spelling.write(value).and_then(|text| spelling.fit(&text, Charset::Cp949)).ok();
        assert_eq!(
            found,
            expected.map(|text| encoding_rs::EUC_KR.encode(text).0.into_owned()),
            "{value}"
        );
    }
}

#[test]
fn packed_decimals_keep_every_digit_and_the_sign() {
    let amount = spelling("F(18,3)", "width = 3; decimals = 2; packed = true");
    let read =
        |bytes: &[u8]| amount.unfit(bytes, Charset::Ibm933).and_then(|it| amount.read(&it)).ok();
    for (bytes, expected) in [
        (b"\x12\x34\x5c", Some(Some("123.45"))),
        (b"\x00\x40\x0d", Some(Some("-4"))),
        (b"\x00\x00\x0f", Some(Some("0"))),
        (b"\x40\x40\x40", Some(None)),
        (b"\x12\x34\x40", None),
        (b"\x1a\x34\x5c", None),
    ] {
        assert_eq!(read(bytes).as_ref().map(Option::as_deref), expected, "{bytes:x?}");
    }
    let written = |text| amount.fit(text, Charset::Ibm933).ok();
    assert_eq!(
        ["150", "+150", "123456"].map(written),
        [Some(vec![0, 0x15, 0x0f]), Some(vec![0, 0x15, 0x0c]), None]
    );
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn implied_decimals_keep_every_digit(units in any::<i128>(), decimals in 1..6_usize) {
        let spelling = spelling("F(45,5)", &format!("decimals = {decimals}"));
        let read = spelling.read(&format!("{units:+042}")).unwrap().unwrap();
        let (whole, fraction) = read.split_once('.').unwrap_or((&read, ""));
        prop_assert_eq!(format!("{whole}{fraction:0<decimals$}").parse(), Ok(units));
    }
}
