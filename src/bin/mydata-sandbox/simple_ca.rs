//! CAs of simple certificates (간편인증): 통합인증-101 to 104, and the page where a subject signs.

use anyhow::{Context, Result, ensure};
use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD, Engine};
use http::StatusCode;
use openssl::x509::X509;
use parking_lot::Mutex;
use quick_cache::sync::Cache;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::cast::{Institution, SUBJECTS};
use crate::manifest::Regime;
use crate::signing::{self, Signer};
use crate::stage::{Authority, Stage};
use crate::web::{self, Request, Response, Site};
use crate::{manifest, random};

/// How many tokens, and how many signing requests, are kept. Older entries are dropped.
const REMEMBERED: usize = 10_000;
const CLIENT_ID: &str = "sandbox";
const PAGE: &str = "<!doctype html><html lang=\"ko\"><title>간편인증</title>\
    <form method=\"post\"><p>전송요구내역에 서명합니다.</p><button>서명</button></form>";

struct SimpleCa {
    /// The name of the transaction id header, the length of its value, and the success code.
    wire: (&'static str, usize, &'static str),
    root: X509,
    /// In the order of `SUBJECTS`.
    signers: Vec<Signer>,
    client_secret: String,
    tokens: Cache<String, ()>,
    signings: Cache<String, Signing>,
    state: Mutex<State>,
}

#[derive(Clone)]
struct Signing {
    subject: usize,
    request: Value,
    approved: bool,
}

/// The state that `POST /state` sets.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct State {
    faults: Vec<Fault>,
}

#[derive(PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Fault {
    Down,
    Silent,
    IssuesNoToken,
    /// Applies once, at the next call that needs a token.
    ForgetsTokens,
    OtherTxId,
}

pub fn join(stage: &mut Stage, ca: &Institution) -> Result<()> {
    let authority = Authority::open(stage.folder, ca.org_code, ca.name)?;
    let mut signers = Vec::new();
    for subject in &SUBJECTS {
        let files =
            authority.issue_for_signing(&format!("{}-{}", ca.org_code, subject.login), subject)?;
        signers.push(Signer::read(&files.cert, &files.key)?);
    }
    let secret_file = format!("secrets/{}", ca.org_code);
    let client_secret = stage.folder.secret(&secret_file, 20)?;
    let site = SimpleCa {
        wire: match stage.manifest.regime {
            Regime::Finance => ("x-api-tran-id", 25, "00000"),
            Regime::AllSector => ("x-api-tx-id", 36, "20001"),
        },
        root: Signer::read(&authority.files.cert, &authority.files.key)?.cert,
        signers,
        client_secret: client_secret.clone(),
        tokens: Cache::new(REMEMBERED),
        signings: Cache::new(REMEMBERED),
        state: Mutex::default(),
    };
    let url = stage.serve(None, site)?;
    stage.config["signatures"]["simple_cas"][ca.org_code] = json!({
        "endpoint": url,
        "client_id": CLIENT_ID,
        "client_secret_file": stage.folder.path(&secret_file),
    });
    let (org_code, client_id) = (ca.org_code.into(), CLIENT_ID.into());
    stage.manifest.simple_cas.push(manifest::SimpleCa { org_code, url, client_id, client_secret });
    Ok(())
}

impl Site for SimpleCa {
    async fn answer(&self, request: Request) -> Result<Response> {
        let refuse = |status, code, why: &str| {
            Ok(web::json(status, &json!({ "rsp_code": code, "rsp_msg": why })))
        };
        let (trace, trace_bytes, success) = self.wire;
        let path = request.path.strip_prefix("/v1").unwrap_or(&request.path);
        match path {
            "/state" => return Ok(web::replace(&self.state, &request.body)),
            "/sign" => return Ok(self.page(&request)),
            _ if self.has(&Fault::Silent) => std::future::pending().await,
            _ if self.has(&Fault::Down) => {
                return refuse(StatusCode::INTERNAL_SERVER_ERROR, "50001", "down");
            }
            _ if request.header(trace).is_none_or(|id| id.len() != trace_bytes) => {
                return refuse(StatusCode::BAD_REQUEST, "40002", trace);
            }
            "/oauth/2.0/token" => return self.token(&request),
            _ => {}
        }
        if self.state.lock().faults.pop_if(|fault| *fault == Fault::ForgetsTokens).is_some() {
            self.tokens.clear();
        }
        let token = request.header("authorization").and_then(|value| value.strip_prefix("Bearer "));
        if token.and_then(|token| self.tokens.get(token)).is_none() {
            return refuse(StatusCode::UNAUTHORIZED, "40101", "the token is not valid");
        }
        let body = serde_json::from_slice(&request.body).unwrap_or_default();
        let reply = match path {
            "/ca/sign_request" => {
                self.sign_request(body, request.header("host").unwrap_or_default())
            }
            "/ca/sign_result" => self.sign_result(&body),
            "/ca/sign_verification" => self.sign_verification(&body),
            _ => return refuse(StatusCode::NOT_FOUND, "40401", "no such API"),
        };
        match reply {
            Ok(mut reply) => {
                (reply["rsp_code"], reply["rsp_msg"]) = (success.into(), "성공".into());
                Ok(web::json(StatusCode::OK, &reply))
            }
            Err(error) => refuse(StatusCode::BAD_REQUEST, "40001", &error.to_string()),
        }
    }
}

impl SimpleCa {
    fn has(&self, fault: &Fault) -> bool {
        self.state.lock().faults.contains(fault)
    }

    fn token(&self, request: &Request) -> Result<Response> {
        let form = web::parameters(&request.body);
        let expected = [
            ("grant_type", "client_credentials"),
            ("client_id", CLIENT_ID),
            ("client_secret", &self.client_secret),
            ("scope", "ca"),
        ];
        let is_right =
            expected.iter().all(|(name, value)| form.get(*name).is_some_and(|it| it == value));
        if !is_right || self.has(&Fault::IssuesNoToken) {
            return Ok(web::json(StatusCode::BAD_REQUEST, &json!({ "error": "invalid_client" })));
        }
        let token = random::hex(24)?;
        self.tokens.insert(token.clone(), ());
        let reply = json!({
            "token_type": "Bearer", "access_token": token, "expires_in": "31536000", "scope": "ca",
        });
        Ok(web::json(StatusCode::OK, &reply))
    }

    fn sign_request(&self, request: Value, host: &str) -> Result<Value> {
        let subject = SUBJECTS.iter().position(|subject| request["user_ci"] == subject.ci());
        let subject = subject.context("user_ci has no certificate here")?;
        text(&request, "sign_tx_id")?;
        for consent in consents(&request)? {
            text(consent, "consent").and(text(consent, "tx_id"))?;
        }
        let id = random::hex(20)?;
        self.signings.insert(id.clone(), Signing { subject, request, approved: false });
        Ok(
            json!({ "sign_web_url": format!("http://{host}/sign?cert_tx_id={id}"), "cert_tx_id": id }),
        )
    }

    /// Simulates the CA's app.
    fn page(&self, request: &Request) -> Response {
        let id = web::parameters(&request.query).remove("cert_tx_id").unwrap_or_default();
        match self.signings.get(&id) {
            None => web::html(StatusCode::NOT_FOUND, "서명 요청이 없습니다.".into()),
            Some(_) if request.method == "GET" => web::html(StatusCode::OK, PAGE.into()),
            Some(signing) => {
                self.signings.insert(id, Signing { approved: true, ..signing });
                web::html(StatusCode::OK, "서명했습니다.".into())
            }
        }
    }

    fn sign_result(&self, body: &Value) -> Result<Value> {
        let signing = self.signing(body)?;
        ensure!(body["sign_tx_id"] == signing.request["sign_tx_id"], "sign_tx_id differs");
        let mut list = Vec::new();
        for consent in consents(&signing.request)? {
            let cms = self.signers[signing.subject].sign(text(consent, "consent")?.as_bytes())?;
            let cms = BASE64_URL_SAFE_NO_PAD.encode(cms);
            list.push(json!({
                "signed_consent_len": cms.len().to_string(),
                "signed_consent": cms,
                "tx_id": consent["tx_id"],
            }));
        }
        Ok(json!({ "signed_consent_cnt": list.len().to_string(), "signed_consent_list": list }))
    }

    fn sign_verification(&self, body: &Value) -> Result<Value> {
        let signing = self.signing(body)?;
        let (signature, digest) = (text(body, "signed_consent")?, text(body, "consent")?);
        ensure!(
            text(body, "signed_consent_len")? == signature.len().to_string(),
            "signed_consent_len"
        );
        ensure!(text(body, "consent_len")? == digest.len().to_string(), "consent_len");
        ensure!(text(body, "consent_type")? == "1", "consent_type");

        // Recipients encode the signed digest in different ways.
        let bytes = hex::decode(digest).context("consent is not a SHA-256 in hexadecimal")?;
        let spellings = [
            hex::encode(&bytes),
            BASE64_STANDARD.encode(&bytes),
            BASE64_URL_SAFE_NO_PAD.encode(&bytes),
        ];
        let cms = BASE64_URL_SAFE_NO_PAD.decode(signature).unwrap_or_default();
        let holds = signing::verify(&cms, &[&self.root]).is_ok_and(|(signer, content)| {
            signer == self.signers[signing.subject].cert
                && spellings.iter().any(|spelling| spelling.as_bytes() == content)
        });
        let tx_id = if self.has(&Fault::OtherTxId) { "another" } else { text(body, "tx_id")? };
        let mut reply = json!({ "tx_id": tx_id, "result": holds });
        if holds {
            reply["user_ci"] = SUBJECTS[signing.subject].ci().into();
        }
        Ok(reply)
    }

    fn signing(&self, body: &Value) -> Result<Signing> {
        let signing = self.signings.get(text(body, "cert_tx_id")?).context("no such cert_tx_id")?;
        ensure!(signing.approved, "the subject has not signed yet");
        Ok(signing)
    }
}

fn consents(request: &Value) -> Result<&Vec<Value>> {
    request["consent_list"].as_array().context("consent_list is missing")
}

fn text<'a>(object: &'a Value, name: &str) -> Result<&'a str> {
    object[name].as_str().with_context(|| format!("{name} is missing"))
}
