//! The operations whose input can grow. Each case can be prepared at any input size.

use std::fmt::Write;
use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Error, Result, ensure};
use futures_util::FutureExt;
use serde_json::{Value, json};

use crate::call::fields::Fields;
use crate::catalogue::Catalogue;
use crate::config::with_paths_from;
use crate::consent::{Asset, Assets, Target, Terms};
use crate::edge::Trust;
use crate::identity::{Inspection, inspect};
use crate::normalise::{Findings, Normalised, View, normalise};
use crate::outbound;
use crate::pki::tls;
use crate::provider::Mapping;
use crate::regime::finance;
use crate::registry::{Change, Changes, Entry, Institution, Local, Role, Stored, Update};

pub type Work = Box<dyn Fn() -> Result<()>>;

pub struct Case {
    pub name: &'static str,
    pub usual: usize,
    /// Builds an input of the given size. Any files are written to the given directory.
    pub prepare: fn(usize, &Path) -> Result<Work>,
}

pub const CASES: [Case; 13] = [
    Case { name: "rows of standard JSON", usual: 99, prepare: standard_rows },
    Case { name: "listed assets, all consented", usual: 99, prepare: assets },
    Case { name: "rows of mapped JSON", usual: 500, prepare: json_rows },
    Case { name: "rows of XML", usual: 500, prepare: xml_rows },
    Case { name: "rows of a 전문", usual: 99, prepare: telegram_rows },
    Case { name: "chunks of an HTTP reply", usual: 100, prepare: chunks },
    Case { name: "headers of an HTTP reply", usual: 10, prepare: headers },
    Case { name: "fields of a request", usual: 6, prepare: fields },
    Case { name: "institutions in the registry file", usual: 1000, prepare: registry_file },
    Case { name: "rejected entries in a sync", usual: 1000, prepare: sync },
    Case { name: "certificates in a bundle", usual: 20, prepare: bundle },
    Case { name: "chunks of a streamed signature", usual: 20, prepare: signature },
    Case { name: "entries of a CRL", usual: 5000, prepare: crl },
];

fn repeated(count: usize, one: impl Fn(usize) -> String) -> String {
    (0..count).map(one).collect()
}

fn rows(count: usize, row: impl Fn(usize) -> Value) -> Value {
    (0..count).map(row).collect()
}

fn normalising(code: &str, mut reply: Value, assets: Vec<Asset>) -> Result<Work> {
    let catalogue = Catalogue::load(&finance::policies(None)?)?;
    let api = catalogue.industry("bank")?.api(code.parse()?, None)?.clone();
    (reply["rsp_code"], reply["rsp_msg"]) = ("00000".into(), "성공".into());
    let (reply, day) = (reply.to_string(), jiff::civil::Date::MAX);
    let targets = vec![Target { scope: "bank.deposit".into(), assets: Assets::Chosen(assets) }];
    let (purpose, opt_ins) = Default::default();
    let terms = Terms { schedule: None, end_date: day, purpose, keep_until: day, targets, opt_ins };
    Ok(Box::new(move || {
        let coverage = terms.coverage();
        let view = View {
            opt_ins: &[],
            is_consented: &mut |asset| coverage.covers_listed(asset),
            page: None,
        };
        let outcome =
            normalise(&api, &catalogue.codes, reply.as_bytes(), view, &mut Findings::default())?;
        ensure!(matches!(outcome, Normalised::Data { .. }));
        Ok(())
    }))
}

fn standard_rows(count: usize, _: &Path) -> Result<Work> {
    let row = |number: usize| {
        json!({
            "trans_dtime": "20240229101500", "trans_type": "03", "trans_class": "입금",
            "trans_amt": number, "balance_amt": "5", "trans_memo": "점심",
        })
    };
    normalising("BA04", json!({ "trans_list": rows(count, row) }), Vec::new())
}

fn assets(count: usize, _: &Path) -> Result<Work> {
    let key = |number| format!("{number:014}");
    let row = |number| {
        json!({
            "account_num": key(number), "prod_name": "통장", "account_type": "1001",
            "account_status": "01",
        })
    };
    let reply = json!({ "reg_date": "20200101", "account_list": rows(count, row) });
    normalising("BA01", reply, (0..count).map(|it| Asset { key: key(it), seqno: None }).collect())
}

fn mapped(example: &str, industry: &str, code: &str, reply: String) -> Result<Work> {
    let catalogue = Catalogue::load(&finance::policies(None)?)?;
    let (industry, path) =
        (catalogue.industry(industry)?, format!("config/mappings/{example}.toml"));
    let mapping = Mapping::load(path.as_ref(), industry, &["v1".into()], &catalogue.codes, 25)?;
    let api = industry.api(code.parse()?, None)?.clone();
    Ok(Box::new(move || {
        mapping
            .read_saved(&api, reply.as_bytes(), &[], &mut Findings::default())
            .map(drop)
            .map_err(Error::msg)
    }))
}

fn json_rows(count: usize, _: &Path) -> Result<Work> {
    let row = |number: usize| json!({ "contract": number, "kind": "HOME", "state": "IN_USE" });
    let reply = json!({ "result": { "code": "SUCCESS" }, "lines": rows(count, row) });
    mapped("telecom-json", "telecom", "TC01", reply.to_string())
}

fn xml_rows(count: usize, _: &Path) -> Result<Work> {
    let rows = repeated(count, |it| format!("<Row><AccountNum>{it}</AccountNum></Row>"));
    let body = format!("<AccountCnt>{count}</AccountCnt><AccountList>{rows}</AccountList>");
    let reply = format!("<Response><Result>OK</Result><Body>{body}</Body></Response>");
    mapped("capital-xml", "capital", "CP01", reply)
}

fn telegram_rows(count: usize, _: &Path) -> Result<Work> {
    let rows = repeated(count, |it| format!("{it:<28}{:61}1001A", "deposit"));
    let message = format!("MYDT0210INQ010{:20}0000{:91}N{:34}20200101{count:03}{rows}", "", "", "");
    mapped("bank-telegram", "bank", "BA01", format!("{:06}{message}", message.len()))
}

fn reading(wire: String) -> Work {
    Box::new(move || {
        let reply = outbound::read_reply(&mut wire.as_bytes(), usize::MAX).now_or_never();
        reply.context("reading the reply blocked")??.map(drop).context("no reply")
    })
}

#[expect(clippy::unnecessary_wraps, reason = "every case has one signature")]
fn chunks(count: usize, _: &Path) -> Result<Work> {
    let chunks = format!("400\r\n{:1024}\r\n", "").repeat(count);
    Ok(reading(format!("HTTP/1.1 200 \r\ntransfer-encoding: chunked\r\n\r\n{chunks}0\r\n\r\n")))
}

fn headers(count: usize, _: &Path) -> Result<Work> {
    let mut wire = "HTTP/1.1 204 \r\n".to_owned();
    (0..count).try_for_each(|number| write!(wire, "x-header-{number}: a value\r\n"))?;
    Ok(reading(wire + "\r\n"))
}

fn fields(count: usize, _: &Path) -> Result<Work> {
    let body: Value = (0..count).map(|number| (format!("field_{number}"), "a value")).collect();
    let body = serde_json::to_vec(&body)?;
    Ok(Box::new(move || Ok(Fields::from_json(&body).map(drop)?)))
}

fn registry_file(count: usize, dir: &Path) -> Result<Work> {
    let entry = |it| {
        format!(
            "[[institutions]]\norg_code = 'O{it}'\nrole = 'recipient'\nname = '기관'\n\
             serial_num = '{it}'\nips = ['192.0.2.1']\n"
        )
    };
    let path = dir.join("registry.toml");
    fs::write(&path, repeated(count, entry))?;
    Ok(Box::new(move || Local::load(&path, false).map(drop)))
}

fn sync(count: usize, _: &Path) -> Result<Work> {
    let mut stored = Stored::default();
    for number in 0..count {
        let code = format!("O{number}").parse()?;
        stored
            .institutions
            .entries
            .insert(code, Institution::new(code, Role::Other, String::new()));
    }
    Ok(Box::new(move || {
        let codes = stored.institutions.entries.keys();
        let entries = codes.map(|code| Entry::Bad(Some(*code), String::new())).collect();
        let institutions = Changes { mark: None, is_whole: true, entries };
        let services = Changes { mark: None, is_whole: true, entries: Vec::new() };
        let update = Update { after: None, at: jiff::Timestamp::MAX, institutions, services };
        ensure!(stored.clone().apply(Change::Sync(update.into())));
        Ok(())
    }))
}

fn openssl(dir: &Path, arguments: &str) -> Result<()> {
    let output = Command::new("openssl").args(arguments.split(' ')).current_dir(dir).output()?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    Ok(())
}

/// Makes `ca.pem` and `ca.key`.
fn certify(dir: &Path) -> Result<()> {
    openssl(dir, "req -x509 -newkey rsa:2048 -nodes -subj /CN=ca -keyout ca.key -out ca.pem")
}

fn bundle(count: usize, dir: &Path) -> Result<Work> {
    certify(dir)?;
    let path = dir.join("bundle.pem");
    fs::write(&path, fs::read(dir.join("ca.pem"))?.repeat(count))?;
    Ok(Box::new(move || tls::roots(&[&path]).map(drop)))
}

/// OpenSSL streams content in chunks of 4 KiB.
fn signature(chunks: usize, dir: &Path) -> Result<Work> {
    certify(dir)?;
    fs::write(dir.join("content"), "x".repeat(chunks << 12))?;
    let options = "-nodetach -stream -outform DER -signer ca.pem -inkey ca.key";
    openssl(dir, &format!("cms -sign -binary -in content -out signature {options}"))?;
    let (file, at) = (dir.join("signature"), jiff::Timestamp::now());
    Ok(Box::new(move || {
        inspect(&Inspection { file: &file, trust: &[], policies: &[], at }).map(drop)
    }))
}

fn crl(count: usize, dir: &Path) -> Result<Work> {
    certify(dir)?;
    let revoked = |it| format!("R\t491231000000Z\t240101000000Z\t1{it:07X}\tunknown\t/CN={it}\n");
    fs::write(dir.join("index"), repeated(count, revoked))?;
    fs::write(dir.join("number"), "01")?;
    fs::write(dir.join("conf"), "[own]\ndatabase = index\ncrlnumber = number")?;
    let signer = "-cert ca.pem -keyfile ca.key -md sha256";
    openssl(dir, &format!("ca -gencrl -config conf -name own -crldays 1 -out crl.pem {signer}"))?;
    let files = "listen = '127.0.0.1:0'\ncert_file = 'ca.pem'\nkey_file = 'ca.key'\n\
                 client_ca_files = ['ca.pem']\ncrl_files = ['crl.pem']";
    let config = with_paths_from(dir, || toml::from_str(files))?;
    Ok(Box::new(move || Trust::partner(&config, true).map(drop)))
}
