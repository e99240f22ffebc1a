//! 통합인증-002 from its field table, signed by the `openssl` command.

use std::collections::BTreeMap;
use std::fs;
use std::io::{BufReader, Write};
use std::net::TcpStream;
use std::process::Command;
use std::sync::atomic::{AtomicU64, Ordering};

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use serde_json::{Value, json};

use super::{BANK, Reply, Request, Sandbox, day, faketime, run, text};

pub const JOINT_CA: &str = "JOINTCA001";

/// A valid request of the first subject to the bank, before it is signed.
#[derive(Clone)]
pub struct Draft {
    /// The signed content of the consent: `consent` and `consentNonce`.
    pub content: Value,
    /// The nonce that is signed in the identity request.
    pub ucpid_nonce: Vec<u8>,
    /// The signer of the consent, and the signer of the identity request.
    pub signers: [Signer; 2],
    pub fields: Form,
}

#[derive(Clone)]
pub struct Signer {
    /// Files in the sandbox's folder.
    pub cert: String,
    pub key: String,
    /// More arguments for `openssl cms -sign`.
    pub options: &'static str,
    /// How many seconds the signer's clock is ahead.
    pub clock: i64,
}

#[derive(Clone)]
pub struct Form(pub BTreeMap<&'static str, String>);

impl Draft {
    pub fn new(sandbox: &Sandbox) -> Self {
        Self::to(sandbox, BANK, "bank")
    }

    pub fn to(sandbox: &Sandbox, provider: &str, industry: &str) -> Self {
        static DRAFTS: AtomicU64 = AtomicU64::new(0);
        let serial = DRAFTS.fetch_add(1, Ordering::Relaxed);
        // Each nonce starts with bytes that standard base64 and URL-safe base64 encode differently.
        let nonce =
            |kind| [&[0xfb, 0xff, 0xfe, kind, 0, 0, 0, 0], &serial.to_be_bytes()[..]].concat();
        let consent = json!({
            "snd_org_code": provider, "rcv_org_code": "RECIP00001",
            "is_scheduled": "false", "end_date": day(7), "period": day(7),
            "purpose": "상세정보 전송요구를 위한 가입상품목록 조회",
            "target_info": [{ "scope": format!("{industry}.list") }],
        });
        let tx_id =
            format!("MD_RECIP00001_{provider}_RELAY00001_{JOINT_CA}_{}120000_{serial:012}", day(0));
        let fields = [
            ("tx_id", &*tx_id),
            ("org_code", provider),
            ("grant_type", "password"),
            ("ca_code", JOINT_CA),
            ("username", text(&sandbox.manifest["subjects"][0]["ci"])),
            ("request_type", "0"),
            ("auth_type", "0"),
            ("consent_type", "0"),
            ("consent_nonce", &base64(nonce(1))),
            ("ucpid_nonce", &base64(nonce(2))),
        ];
        Self {
            content: json!({ "consent": consent, "consentNonce": base64(nonce(1)) }),
            ucpid_nonce: nonce(2),
            signers: [Signer::subject(sandbox, 0), Signer::subject(sandbox, 0)],
            fields: Form(fields.map(|(name, value)| (name, value.to_owned())).into()),
        }
    }

    /// Changes the draft to request type 1, for `assets` under `bank.deposit`.
    pub fn choose(&mut self, assets: &Value) {
        self.fields.set("request_type", "1");
        let consent = &mut self.content["consent"];
        (consent["end_date"], consent["period"]) = (day(365).into(), "99991231".into());
        consent["target_info"] =
            json!([{ "scope": "bank.list" }, { "scope": "bank.deposit", "asset_list": assets }]);
    }

    /// Makes both signers use a new certificate that has `extensions`. The certificate is valid for
    /// 30 days, starting `days` from now. `issuer` is the name of the CA's files in `pki/`.
    pub fn certify(&mut self, sandbox: &Sandbox, issuer: &str, extensions: &str, days: i64) {
        fs::write(sandbox.path("extensions"), extensions).unwrap();
        sandbox.openssl("pkey -in pki/subject0.key -pubout -out public", 0);
        sandbox.openssl(
            &format!(
                "x509 -new -subj /CN=variant(subject0) -force_pubkey public -extfile extensions \
                 -CA pki/{issuer}.pem -CAkey pki/{issuer}.key -out variant.pem"
            ),
            days * 86_400,
        );
        for signer in &mut self.signers {
            signer.cert = "variant.pem".into();
        }
    }

    /// UCPIDRequestInfo.
    pub fn identity_request(&self) -> Vec<u8> {
        let der = |tag, value: &[u8]| [&[tag, value.len().try_into().unwrap()], value].concat();
        let version = der(0x30, &[2, 1, 1, 2, 1, 0]);
        let members = [
            der(0x02, &[2]),
            der(0x04, &self.ucpid_nonce),
            der(0x30, &[der(0x0c, "동의합니다".as_bytes()), der(0x03, &[3, 0xf8])].concat()),
            der(0x30, &[der(0x0c, b"module"), der(0x0c, b"vendor"), version].concat()),
            der(0x0c, b"recipient.example"),
        ];
        der(0x30, &members.concat())
    }

    pub fn sign(&self, sandbox: &Sandbox) -> Form {
        let mut form = self.fields.clone();
        let consent = self.signers[0].sign(sandbox, self.content.to_string().as_bytes());
        let identity_request = self.signers[1].sign(sandbox, &self.identity_request());
        form.set_measured("password", base64(consent));
        form.set_measured("signed_person_info_req", base64(identity_request));
        form
    }
}

impl Signer {
    pub fn subject(sandbox: &Sandbox, number: usize) -> Self {
        let file = |key| text(&sandbox.manifest["subjects"][number][key]).to_owned();
        Self { cert: file("sign_cert"), key: file("sign_key"), options: "", clock: 0 }
    }

    pub fn sign(&self, sandbox: &Sandbox, content: &[u8]) -> Vec<u8> {
        let Self { cert, key, options, clock } = self;
        fs::write(sandbox.path("content"), content).unwrap();
        let files = format!("-in content -out signature -signer {cert} -inkey {key}");
        sandbox.openssl(
            &format!("cms -sign -binary -nodetach -outform DER {files} {options}"),
            *clock,
        );
        fs::read(sandbox.path("signature")).unwrap()
    }
}

impl Form {
    pub fn set(&mut self, name: &'static str, value: impl Into<String>) {
        self.0.insert(name, value.into());
    }

    /// Sets a field together with its `_len`.
    pub fn set_measured(&mut self, name: &'static str, value: String) {
        let length = match name {
            "password" => "password_len",
            "consent" => "consent_len",
            _ => "signed_person_info_req_len",
        };
        self.set(length, value.len().to_string());
        self.set(name, value);
    }

    /// Sets another CA code, in both `ca_code` and `tx_id`.
    pub fn set_ca(&mut self, code: &str) {
        self.set("tx_id", self.0["tx_id"].replace(&self.0["ca_code"], code));
        self.set("ca_code", code);
    }

    /// Changes the bytes of a signature.
    pub fn edit(&mut self, name: &'static str, change: impl FnOnce(&mut Vec<u8>)) {
        let mut bytes = BASE64_URL_SAFE_NO_PAD.decode(&self.0[name]).unwrap();
        change(&mut bytes);
        self.set_measured(name, base64(bytes));
    }

    pub fn request_to(&self, sandbox: &Sandbox, path: &str) -> Request {
        let fields: Vec<_> = self.0.iter().map(|(name, value)| (*name, value.as_str())).collect();
        sandbox.recipient(0).oauth(path, "", &fields)
    }

    pub fn request(&self, sandbox: &Sandbox) -> Request {
        self.request_to(sandbox, "/oauth/2.0/token")
    }

    /// Asserts that the form gets tokens, and returns the reply.
    #[track_caller]
    pub fn granted(&self, sandbox: &Sandbox) -> Value {
        let reply = self.request(sandbox).send().expect(200, "");
        assert_eq!(reply["tx_id"], self.0["tx_id"]);
        reply
    }

    /// Asserts a 400 whose description starts with `description`, and the recorded reason.
    #[track_caller]
    pub fn refused(&self, sandbox: &Sandbox, description: &str, reason: &str) {
        let reply = self.fails(sandbox, (400, "invalid_request"), reason);
        assert!(text(&reply["error_description"]).starts_with(description), "{reply}");
    }

    /// Asserts a 503, and the recorded reason.
    #[track_caller]
    pub fn put_off(&self, sandbox: &Sandbox, reason: &str) {
        self.fails(sandbox, (503, "temporarily_unavailable"), reason);
    }

    #[track_caller]
    fn fails(&self, sandbox: &Sandbox, (status, error): (u16, &str), reason: &str) -> Value {
        let request = self.request(sandbox);
        let reply = request.send().expect(status, error);
        let record = sandbox.record(&request.tran_id());
        let recorded = [&record["api_code"], &record["reason"]];
        assert_eq!(recorded, ["AU11", reason], "{}", sandbox.log());
        assert_eq!(reply["tx_id"], self.0["tx_id"]);
        reply
    }
}

impl Sandbox {
    /// Runs `openssl` in the sandbox's folder, with its clock `clock` seconds ahead.
    pub fn openssl(&self, arguments: &str, clock: i64) -> String {
        let mut command = Command::new("openssl");
        if clock != 0 {
            fs::write(self.path("clock"), format!("{clock:+}")).unwrap();
            command.envs(faketime(&self.path("clock")));
        }
        run(command.args(arguments.split_whitespace()).current_dir(self.path("")))
    }

    pub fn set_joint_ca(&self, state: &Value) {
        let url = format!("{}/state", text(&self.manifest["joint_ca"]["url"]));
        assert_eq!(post(&url, "", &state.to_string()).status, 200);
    }

    /// Restarts the relay with a change to the joint CA's table.
    pub fn reconfigure_joint_ca(&mut self, change: impl FnOnce(&mut Value)) {
        self.reconfigure(|config| change(&mut config["signatures"]["joint_cas"][JOINT_CA]));
    }
}

/// Posts to one of the sandbox's CAs. Each line of `headers` ends with CRLF.
pub fn post(url: &str, headers: &str, body: &str) -> Reply {
    let (host, path) = url.strip_prefix("http://").unwrap().split_once('/').unwrap();
    let mut stream = TcpStream::connect(host).unwrap();
    let head = format!("host: {host}\r\n{headers}content-length: {}\r\n", body.len());
    stream.write_all(format!("POST /{path} HTTP/1.1\r\n{head}\r\n{body}").as_bytes()).unwrap();
    Reply::read(&mut BufReader::new(stream)).unwrap()
}

pub fn base64(bytes: impl AsRef<[u8]>) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(bytes)
}
