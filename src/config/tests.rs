use super::*;

const EXAMPLE: &str = include_str!("../../config/relay.toml");

fn with_variable(name: &str, value: &str) -> Result<Config> {
    Config::parse(EXAMPLE, &[(name.to_owned(), value.to_owned())])
}

fn error_after(old: &str, new: &str) -> String {
    assert!(EXAMPLE.contains(old));
    format!("{:#}", Config::parse(&EXAMPLE.replacen(old, new, 1), &[]).unwrap_err())
}

#[test]
fn a_file_with_a_bom_and_crlf_keeps_its_mixed_case_keys_and_finds_its_neighbours() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("relay.toml");
    let text = EXAMPLE.replace("providers.BANK000001", "providers.Bank00000a");
    std::fs::write(&path, format!("\u{feff}{}", text.replace('\n', "\r\n"))).unwrap();

    let config = Config::load(&path).unwrap();
    assert!(config.providers.contains_key(&"Bank00000a".parse().unwrap()));
    assert_eq!(&*config.keys_dir, folder.path().join("keys"));
}

#[test]
fn variables_override_the_file_and_digits_stay_text() {
    let config = with_variable("MYDATA_RELAY_ORG_CODE", "0012300000").unwrap();
    assert_eq!(config.org_code.as_str(), "0012300000");
    let config = with_variable("MYDATA_RELAY_EDGE__MAX_CONNECTIONS", "7").unwrap();
    assert_eq!(config.edge.max_connections, 7);
    let config = with_variable("MYDATA_RELAY_LOG__LEVEL", "debug").unwrap();
    assert_eq!(config.log.level, LevelFilter::DEBUG);
    let config = with_variable("MYDATA_RELAY_PROVIDERS__BANK000001__TIMEOUT", "3s").unwrap();
    assert_eq!(config.providers[&"BANK000001".parse().unwrap()].timeout.as_secs(), 3);
}

#[test]
fn an_unknown_variable_with_the_prefix_is_fatal() {
    for name in ["MYDATA_RELAY_LOG_LEVEL", "MYDATA_RELAY__LOG__LEVEL", "MYDATA_RELAY_LOG__COLOUR"] {
        assert!(with_variable(name, "debug").is_err(), "{name}");
    }
}

#[test]
fn an_error_names_the_key() {
    for (old, new, named) in [
        ("# idle_timeout", "idle_timout", "idle_timout"),
        ("# idle_timeout = \"60s\"", "idle_timeout = \"soon\"", "edge.idle_timeout"),
        ("# idle_timeout = \"60s\"", "idle_timeout = 60", "edge.idle_timeout"),
        ("# access_lifetime = \"90d\"", "access_lifetime = \"91d\"", "tokens.access_lifetime"),
        ("# code_lifetime = \"10m\"", "code_lifetime = \"11m\"", "tokens.code_lifetime"),
        ("# max_queued", "max_queue", "max_queue"),
        ("flow = \"app\"", "flow = \"app\"\ncolour = 1", "colour"),
        ("per_second = 100", "per_second = 0", "per_second"),
        ("# max_age = \"1h\"", "max_age = \"2h\"", "signatures.max_age"),
        ("sign_requests", "sign_request", "sign_request"),
        ("\"1.2.410.200005.1.1.1\"", "\"yessign\"", "policies"),
        ("EXAMPLE00001", "SHORT", "cp_code"),
        ("[\"certificate\"]", "[\"ftp://ca.example/crl\"]", "sources"),
        ("https://consent", "http://consent", "pages.public_url"),
    ] {
        let error = error_after(old, new);
        assert!(error.contains(named), "{error}");
    }
}

#[test]
fn no_address_in_the_dmz_may_have_two_readings() {
    let line = |listen: &str, from: &str| {
        format!("{{ org_code = 'RECIP00001', listen = '{listen}', from = ['{from}'] }}")
    };
    let (wide, narrow) = (line("10.0.0.1:1", "10.1.0.0/16"), line("10.0.0.1:1", "10.1.0.7"));
    let plain = "{ from = ['10.0.0.5'], tls = false }";
    for (table, cause) in [
        ("partner_balancers = ['0.0.0.0/0']".to_owned(), "would trust every address"),
        ("pages_balancers = ['lb.example']".to_owned(), "is not an IP address"),
        ("accelerators = [{ from = ['10.0.0.5'] }]".to_owned(), "needs its `serial_num`"),
        (
            "accelerators = [{ from = [], tls = false }]".to_owned(),
            "must list at least one address",
        ),
        (format!("accelerators = [{plain}, {plain}]"), "an earlier accelerator"),
        (format!("accelerators = [{plain}]\npartner_balancers = ['10.0.0.0/24']"), "overlaps"),
        (format!("leased_lines = [{wide}, {narrow}]"), "overlaps an earlier leased line"),
        (
            format!("leased_lines = [{}]", line("0.0.0.0:8443", "10.1.0.7")),
            "must differ from the partner",
        ),
    ] {
        let error = error_after("[tokens]", &format!("[dmz]\n{table}\n[tokens]"));
        assert!(error.contains(cause), "{table}: {error}");
    }
}
