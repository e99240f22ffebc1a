//! A workload's providers. Each reply has one transaction, whose number identifies the subject and
//! the call. The first letter of the account number selects the provider's conduct.

use serde_json::{Value, json};

use crate::harness::rogue::{Conduct, Framing, Rogue, TIMEOUT};
use crate::harness::{Answer, BANK, Message, text};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Host {
    Json,
    /// Does not echo the transaction id, so the reply does not show which request it answers.
    MuteJson,
    Xml,
    Telegram,
}

/// Byte offsets in a telegram (전문), after the length prefix.
const KIND: usize = 4;
const RESULT: usize = 34;
const CI: usize = 38;
const MORE: usize = 129;
const BODY: usize = 150;

impl Host {
    pub fn org_code(self) -> &'static str {
        match self {
            Self::Json => BANK,
            Self::MuteJson => "CAPITAL001",
            Self::Xml => "CAPITAL002",
            Self::Telegram => "BANK000002",
        }
    }

    /// The industry, one of its scopes, and that scope's transactions API.
    pub(super) fn api(self) -> [&'static str; 3] {
        match self {
            Self::Json | Self::Telegram => ["bank", "deposit", "accounts/deposit/transactions"],
            Self::MuteJson | Self::Xml => ["capital", "loan", "loans/transactions"],
        }
    }

    /// `MuteJson` skips the conducts that send a wrong reply, because no relay could detect such a
    /// reply without an echoed transaction id.
    pub fn conducts(self) -> Vec<Conduct> {
        let needs_echo = [Conduct::Foreign, Conduct::Twice, Conduct::Repeats];
        Conduct::all().filter(|it| self != Self::MuteJson || !needs_echo.contains(it)).collect()
    }

    /// Starts the provider, and adds it to `config`. It uses the app flow, so a test can name any
    /// subject.
    pub fn start(self, config: &mut Value) -> Rogue {
        let framing = if self == Self::Telegram { Framing::Telegram } else { Framing::Http };
        let rogue = Rogue::start(framing, move |request| self.respond(request));
        let settings = json!({
            "data_endpoints": [rogue.url()], "login": config["providers"]["CARD000002"]["login"],
            "timeout": format!("{}ms", TIMEOUT.as_millis()), "max_reply_bytes": 32_768,
            "health_interval": "0s", "breaker": { "failures": 1_000_000 },
        });
        let provider = config["providers"][self.org_code()].as_object_mut().unwrap();
        provider.extend(settings.as_object().unwrap().clone());
        rogue
    }

    fn respond(self, mut request: &[u8]) -> (Vec<u8>, Conduct) {
        if self == Self::Telegram {
            let request = str::from_utf8(&request[6..]).unwrap();
            let (number, conduct) = read_account(&request[BODY..][..16], &request[CI..]);
            return (telegram(request, &number), conduct);
        }
        let request = Message::read(&mut request).unwrap();
        let [ci, tran_id] = ["x-user-ci", "x-api-tran-id"].map(|it| request.header(it).unwrap());
        let (number, conduct) = match request.body.split_once("<AccountNum>") {
            Some((_, rest)) => read_account(&rest[..16], ci),
            None => read_account(text(&request.json()["account_num"]), ci),
        };
        let echo = format!("x-api-tran-id: {tran_id}\r\n");
        let answer = match self {
            Self::Xml => Answer::http(200, "", xml(tran_id, &number)),
            Self::Json => Answer::http(200, &echo, standard(&number)),
            _ => Answer::http(200, "", standard(&number)),
        };
        let Answer::Bytes(reply) = answer else { unreachable!() };
        (reply, conduct)
    }
}

pub(super) fn ci(subject: usize) -> String {
    format!("{subject:04}{}==", "A".repeat(82))
}

/// The account number. The correct reply uses the same value as its transaction number.
pub(super) fn account(conduct: Conduct, subject: usize, call: u64) -> String {
    format!("{}{subject:04}{call:011}", char::from(b'A' + conduct as u8))
}

fn read_account(account: &str, ci: &str) -> (String, Conduct) {
    let conduct = Conduct::all().find(|it| b'A' + *it as u8 == account.as_bytes()[0]).unwrap();
    ([&account[..1], &ci[..4], &account[5..]].concat(), conduct)
}

fn standard(number: &str) -> String {
    format!(
        r#"{{"rsp_code": "00000", "rsp_msg": "OK", "trans_cnt": "1", "trans_list": [{{
        "trans_dtime": "20211201120000", "trans_no": "{number}", "trans_type": "03",
        "trans_class": "ATM", "trans_amt": "1", "balance_amt": "1", "principal_amt": "1",
        "int_amt": "0", "int_cnt": "0", "int_list": []}}]}}"#
    )
}

fn xml(tran_id: &str, number: &str) -> String {
    format!(
        r#"<Response id="{tran_id}"><Result>OK</Result><Body><TransCnt>1</TransCnt><TransList><Row>
        <TransDtime>2021-12-01 12:00:00</TransDtime><TransNo>{number}</TransNo>
        <TransType>03</TransType><TransAmt>1</TransAmt><BalanceAmt>1</BalanceAmt>
        <PrincipalAmt>1</PrincipalAmt><IntAmt>0</IntAmt><IntCnt>0</IntCnt><IntList/>
        </Row></TransList></Body></Response>"#
    )
}

fn telegram(request: &str, number: &str) -> Vec<u8> {
    let mut reply = request[..BODY].to_owned();
    for (at, value) in [(KIND, "0210"), (RESULT, "0000"), (MORE, "N")] {
        reply.replace_range(at..at + value.len(), value);
    }
    let (amount, rest) = (format!("+{:018}", 1000), " ".repeat(6 + 40));
    let reply = format!("{reply}00120211201120000{number}03ATM       KRW{amount}{amount}{rest}");
    format!("{:06}{reply}", reply.len()).into_bytes()
}
