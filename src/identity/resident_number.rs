//! A resident registration number (주민등록번호), kept in memory only while one call needs it.

use std::collections::BTreeMap;

use bytes::Bytes;
use jiff::civil::Date;
use zeroize::Zeroizing;

use crate::time::korea;

/// The number cannot be printed, copied or stored. Its memory is wiped on drop.
pub struct ResidentNumber(Zeroizing<String>);

impl ResidentNumber {
    /// Takes the six digits of the birth date, and the seven after them.
    ///
    /// The last digit is not checked: in numbers issued since October 2020 it is random.
    pub fn new(front: &str, back: &str, today: Date) -> Option<Self> {
        let is_digits =
            |text: &str, count| text.len() == count && text.bytes().all(|it| it.is_ascii_digit());
        if !is_digits(front, 6) || !is_digits(back, 7) {
            return None;
        }
        let century = match back.as_bytes()[0] {
            b'1' | b'2' | b'5' | b'6' => "19",
            b'3' | b'4' | b'7' | b'8' => "20",
            _ => "18",
        };
        let born = korea::parse_date(Zeroizing::new([century, front].concat()).as_bytes())?;
        (born <= today).then(|| Self(Zeroizing::new([front, back].concat())))
    }

    /// A JSON object with the number under the key `name`, plus `others`. The buffer is wiped on
    /// drop.
    pub fn in_json(&self, name: &str, others: &[(&str, &str)]) -> Bytes {
        let members: BTreeMap<_, _> = others.iter().copied().chain([(name, &**self.0)]).collect();
        // Reserve space for any escapes, because growing the buffer would leave a copy in memory.
        let room = members.iter().map(|(name, value)| 6 * (name.len() + value.len() + 2)).sum();
        let mut body = Zeroizing::new(Vec::with_capacity(room));
        serde_json::to_writer(&mut *body, &members).expect("text can be written to memory");
        Bytes::from_owner(body)
    }
}

#[cfg(test)]
mod tests {
    use jiff::civil;

    use super::*;

    fn number(front: &str, back: &str) -> Option<ResidentNumber> {
        ResidentNumber::new(front, back, civil::date(2025, 6, 1))
    }

    #[test]
    fn every_last_digit_is_taken() {
        for last in 0..10 {
            let body = number("900101", &format!("100000{last}")).unwrap().in_json("n", &[]);
            assert_eq!(body, format!(r#"{{"n":"900101100000{last}"}}"#));
        }
    }

    #[test]
    fn the_birth_date_is_a_day_that_has_come() {
        assert!(number("000229", "3000000").is_some() && number("250601", "8000000").is_some());
        for (front, back) in [
            ("000229", "1000000"),
            ("250602", "3000000"),
            ("901301", "1000000"),
            ("90010", "11000000"),
            ("900101", "100000x"),
            ("９０", "1000000"),
            ("", ""),
        ] {
            assert!(number(front, back).is_none(), "{front} {back}");
        }
    }
}
