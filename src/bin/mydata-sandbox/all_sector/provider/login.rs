//! 개별인증 at a provider without CIs. 전송요구-004 issues a code, and 전송요구-005 exchanges the
//! code for an ID token.

use std::fs;
use std::sync::Arc;

use anyhow::{Context, Result};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use http::StatusCode;
use jiff::Timestamp;
use openssl::hash::MessageDigest;
use openssl::pkey::{PKey, Private};
use openssl::rsa::Rsa;
use openssl::sha::sha256;
use openssl::sign::Signer;
use quick_cache::sync::Cache;
use serde_json::{Value, json};
use url::Url;

use super::Office;
use crate::cast::RELAY;
use crate::manifest::Identity;
use crate::provider::page::{self, Entered, WRONG_ADDRESS, WRONG_PASSWORD};
use crate::random;
use crate::stage::{Folder, Stage};
use crate::web::{self, Call, Client, Request, Response, Site};

pub const AUTHORIZE: &str = "/oauth/2.0/authorize";

const CARRIED: [&str; 6] = ["response_type", "client_id", "redirect_uri", "state", "nonce", "hci"];
/// How many unused codes are kept. Older codes are dropped.
const CODES: usize = 10_000;
/// An ID token lasts as long as the longest consent (p. 122).
const TOKEN_SECONDS: i64 = 366 * 86_400;

pub struct Login {
    office: Arc<Office>,
    client: Client,
    credentials_url: Url,
    /// For each code: the client id and redirect URI that it was issued for, and the token claims.
    codes: Cache<String, ([String; 2], Value)>,
}

pub struct SigningKey {
    key: PKey<Private>,
    pub jwk: Value,
}

impl Site for Login {
    async fn answer(&self, request: Request) -> Result<Response> {
        let entered = Entered::from(&request);
        let credential = self.credential(entered.get("client_id")).await?;
        match request.path.as_str() {
            "/oauth/2.0/token" => self.token(&entered, &credential),
            AUTHORIZE | "/login" => self.authorize(&request, &entered, &credential),
            _ => Ok(page::failure(self.office.provider, WRONG_ADDRESS)),
        }
    }
}

impl Login {
    pub fn new(stage: &Stage, office: Arc<Office>, identity: &Identity) -> Result<Self> {
        Ok(Self {
            office,
            client: Client::new(&stage.tls_ca.files.cert, Some(identity))?,
            credentials_url: format!("{}/link/v1/credentials", stage.node.partner_url).parse()?,
            codes: Cache::new(CODES),
        })
    }

    /// Fetches the relay's entry for `client_id` (p. 120). Returns null if there is no entry.
    async fn credential(&self, client_id: &str) -> Result<Value> {
        let call = Call::get(self.credentials_url.clone())
            .header("x-api-tx-id", random::tx_id()?)
            .header("x-src-inst-cd", self.office.provider.institution.org_code)
            .header("x-dst-inst-cd", RELAY.org_code);
        let reply = self.client.send(call).await?;
        let body = reply.json()?;
        let all = body["credentials"].as_array().with_context(|| reply.excerpt())?;
        Ok(all.iter().find(|it| it["client_id"] == client_id).cloned().unwrap_or_default())
    }

    fn authorize(
        &self,
        request: &Request,
        entered: &Entered,
        credential: &Value,
    ) -> Result<Response> {
        let (provider, redirect_uri) = (self.office.provider, entered.get("redirect_uri"));
        let is_registered = ["redirect_uris", "app_schemes"].iter().any(|list| {
            credential[list].as_array().is_some_and(|uris| uris.iter().any(|it| it == redirect_uri))
        });
        let is_whole = CARRIED.iter().all(|name| !entered.get(name).is_empty());
        if !is_registered || !is_whole || entered.get("response_type") != "code" {
            return Ok(page::failure(provider, WRONG_ADDRESS));
        }
        let (name, value) = if request.method != "POST" {
            return Ok(page::login(provider, entered, &CARRIED, None));
        } else if entered.is_cancelled() {
            ("error", "access_denied".to_owned())
        } else if let Some(subject) = entered.subject() {
            let (code, now) = (random::hex(16)?, Timestamp::now().as_second());
            let claims = json!({
                "jti": random::hex(12)?,
                "iss": provider.institution.org_code,
                "aud": credential["recipient"],
                "sub": self.office.own_id(subject),
                "hci": entered.get("hci"),
                "nonce": entered.get("nonce"),
                "exp": now + TOKEN_SECONDS,
                "iat": now,
            });
            self.codes.insert(code.clone(), (issued_for(entered), claims));
            ("code", code)
        } else {
            return Ok(page::login(provider, entered, &CARRIED, Some(WRONG_PASSWORD)));
        };
        let back = [(name, &*value), ("state", entered.get("state"))];
        web::redirect(Url::parse_with_params(redirect_uri, back)?.as_str())
    }

    fn token(&self, entered: &Entered, credential: &Value) -> Result<Response> {
        let refuse = |error| Ok(web::json(StatusCode::BAD_REQUEST, &json!({ "error": error })));
        let secret = hex::encode(sha256(entered.get("client_secret").as_bytes()));
        if credential["client_secret_sha256"] != secret {
            return refuse("invalid_client");
        }
        if entered.get("grant_type") != "authorization_code" {
            return refuse("unsupported_grant_type");
        }
        let kept = self.codes.remove(entered.get("code"));
        let Some((_, (_, claims))) = kept.filter(|(_, (owner, _))| *owner == issued_for(entered))
        else {
            return refuse("invalid_grant");
        };
        let id_token =
            self.office.key.as_ref().context("this provider has no ID token key")?.sign(&claims)?;
        Ok(web::json(StatusCode::OK, &json!({ "id_token": id_token, "expires_in": TOKEN_SECONDS })))
    }
}

impl SigningKey {
    /// The key is generated only once, so that ID tokens from an earlier run stay valid.
    pub fn open(folder: &Folder, org_code: &str) -> Result<Self> {
        let name = format!("pki/{org_code}-id-token.key");
        if !folder.path(&name).exists() {
            folder.write(&name, Rsa::generate(2048)?.private_key_to_pem()?)?;
        }
        let rsa = Rsa::private_key_from_pem(&fs::read(folder.path(&name))?)?;
        let [n, e] =
            [rsa.n(), rsa.e()].map(|number| BASE64_URL_SAFE_NO_PAD.encode(number.to_vec()));
        let jwk =
            json!({ "kid": format!("{org_code}-1"), "kty": "RSA", "alg": "RS256", "n": n, "e": e });
        Ok(Self { key: PKey::from_rsa(rsa)?, jwk })
    }

    fn sign(&self, claims: &Value) -> Result<String> {
        let header = json!({ "alg": "RS256", "typ": "JWT", "kid": self.jwk["kid"] });
        let signed = [&header, claims].map(|part| BASE64_URL_SAFE_NO_PAD.encode(part.to_string()));
        let signed = signed.join(".");
        let mut rs256 = Signer::new(MessageDigest::sha256(), &self.key)?;
        let signature = rs256.sign_oneshot_to_vec(signed.as_bytes())?;
        Ok(format!("{signed}.{}", BASE64_URL_SAFE_NO_PAD.encode(signature)))
    }
}

fn issued_for(entered: &Entered) -> [String; 2] {
    ["client_id", "redirect_uri"].map(|name| entered.get(name).to_owned())
}
