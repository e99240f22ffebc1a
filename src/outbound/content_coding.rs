//! Decodes a reply's `Content-Encoding`. The relay asks for no coding, but some servers send gzip
//! anyway.

use std::io::Read;

use bytes::Bytes;
use flate2::bufread::GzDecoder;
use http::Response;
use http::header::{CONTENT_ENCODING, CONTENT_LENGTH};

use super::Fault;
use crate::budget::Charge;

/// The size by which the decoded body grows between two checks of the limits.
const STEP: u64 = 8 << 10;

/// Replaces the body with the decoded body, which must also fit `max_bytes` and the memory budget.
pub fn decode(reply: &mut Response<Bytes>, max_bytes: usize) -> Result<(), Fault> {
    if !reply.headers().contains_key(CONTENT_ENCODING) || reply.body().is_empty() {
        return Ok(());
    }
    let values = reply.headers().get_all(CONTENT_ENCODING).into_iter();
    let codings: Vec<String> = values
        .flat_map(|value| value.as_bytes().split(|byte| *byte == b','))
        .map(|coding| coding.trim_ascii().escape_ascii().to_string().to_ascii_lowercase())
        .filter(|coding| !coding.is_empty() && coding != "identity")
        .collect();
    match codings.join(", ").as_str() {
        "" => {}
        "gzip" | "x-gzip" => *reply.body_mut() = gunzip(reply.body(), max_bytes)?,
        other => {
            return Err(Fault::Undecodable(format!(
                "its Content-Encoding is `{}`, and the relay reads only gzip",
                known_name(other)
            )));
        }
    }
    reply.headers_mut().remove(CONTENT_ENCODING);
    reply.headers_mut().remove(CONTENT_LENGTH);
    Ok(())
}

fn gunzip(packed: &[u8], max_bytes: usize) -> Result<Bytes, Fault> {
    let damaged = |cause: String| Fault::Undecodable(format!("its gzip is damaged: {cause}"));
    let (mut decoder, mut body, mut charge) =
        (GzDecoder::new(packed), Vec::new(), Charge::default());
    loop {
        let read = decoder.by_ref().take(STEP).read_to_end(&mut body);
        if read.map_err(|error| damaged(error.to_string()))? == 0 {
            break;
        }
        if body.len() > max_bytes {
            return Err(Fault::TooLarge(max_bytes));
        }
        charge.grow_with(body.len())?;
    }
    if !decoder.into_inner().is_empty() {
        return Err(damaged("more bytes follow its end".to_owned()));
    }
    Ok(charge.attach(body.into()))
}

/// The header's text is not quoted unless it looks like a coding, because a peer could put a
/// subject's data there.
fn known_name(codings: &str) -> &str {
    let is_name = |byte: u8| byte.is_ascii_lowercase() || b"-, ".contains(&byte);
    if codings.len() <= 24 && codings.bytes().all(is_name) { codings } else { "unknown" }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use flate2::write::GzEncoder;
    use futures_util::FutureExt;

    use super::*;
    use crate::budget::{Budget, Holder};

    fn packed(length: usize) -> Vec<u8> {
        let mut encoder = GzEncoder::new(Vec::new(), flate2::Compression::fast());
        encoder.write_all(&vec![b'x'; length]).unwrap();
        encoder.finish().unwrap()
    }

    fn decoded(coding: &str, body: &[u8]) -> Result<usize, String> {
        let reply = Response::builder().header(CONTENT_ENCODING, coding);
        let mut reply = reply.body(Bytes::copy_from_slice(body)).unwrap();
        decode(&mut reply, 100_000).map(|()| reply.body().len()).map_err(|fault| fault.to_string())
    }

    #[test]
    fn gzip_is_decoded_up_to_the_limit_and_every_other_outcome_has_its_cause() {
        assert_eq!(decoded("GZIP", &packed(100_000)), Ok(100_000));
        assert_eq!(decoded("identity, x-gzip", &packed(3)), Ok(3));
        assert_eq!(decoded("identity", b"ab"), Ok(2));
        assert_eq!(decoded("br", b""), Ok(0));
        let (good, mut wrong_sum) = (packed(50), packed(50));
        wrong_sum[good.len() - 8] ^= 1;
        for (coding, body, cause) in [
            ("gzip", &packed(100_001)[..], "larger than 100000"),
            ("gzip", &good[..good.len() - 1], "gzip is damaged"),
            ("gzip", &wrong_sum, "gzip is damaged"),
            ("gzip", &good.repeat(2), "more bytes follow"),
            ("gzip", b"{}", "gzip is damaged"),
            ("br", &good, "is `br`"),
            ("gzip, gzip", &good, "is `gzip, gzip`"),
            ("900101-1234567", &good, "is `unknown`"),
        ] {
            let found = decoded(coding, body).unwrap_err();
            assert!(found.contains(cause), "{cause}: {found}");
        }
    }

    #[test]
    fn the_decoded_body_is_charged_to_the_call() {
        let account = Budget::new("test", 100_000).account(Holder::Address([127, 0, 0, 1].into()));
        let call = async { [20_000, 30_000].map(|length| decoded("gzip", &packed(length))) };
        let [fits, exceeds] = account.pays_for(call).now_or_never().unwrap();
        assert_eq!(fits, Ok(20_000));
        assert!(exceeds.unwrap_err().contains("memory budget"));
    }
}
