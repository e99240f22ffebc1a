use jiff::Timestamp;

use super::entries::network;
use super::*;
use crate::files::parse_toml;

fn code(text: &str) -> OrgCode {
    text.parse().unwrap()
}

fn local(text: &str, has_portal: bool) -> Local {
    Local { has_portal, ..parse_toml(text).unwrap() }
}

fn put(org_code: &str, ips: &[&str]) -> Entry<OrgCode, Institution> {
    let institution = Institution {
        serial_num: Some(org_code.to_lowercase()),
        ips: ips.iter().map(|ip| network(ip).unwrap()).collect(),
        ..Institution::new(code(org_code), Role::Recipient, "예시".into())
    };
    Entry::Put(code(org_code), institution)
}

fn update(after: &Stored, is_whole: bool, entries: Vec<Entry<OrgCode, Institution>>) -> Change {
    Change::Sync(Box::new(Update {
        after: after.synced_at,
        at: Timestamp::now(),
        institutions: Changes { mark: None, is_whole, entries },
        services: Changes { mark: None, is_whole, entries: Vec::new() },
    }))
}

fn sync(stored: &mut Stored, is_whole: bool, entries: Vec<Entry<OrgCode, Institution>>) {
    assert!(stored.apply(update(stored, is_whole, entries)));
}

#[test]
fn a_whole_list_deletes_what_it_omits_but_not_what_it_garbles() {
    let mut stored = Stored::default();
    sync(&mut stored, true, vec![put("A", &[]), put("B", &[]), put("C", &[])]);
    sync(&mut stored, true, vec![put("A", &[]), Entry::Bad(Some(code("B")), "garbled".into())]);
    assert_eq!(stored.institutions.entries.keys().collect::<Vec<_>>(), [&code("A"), &code("B")]);
    assert_eq!(stored.rejections(), ["institution B: garbled"]);
    sync(&mut stored, false, vec![put("B", &[]), put("C", &[])]);
    assert!(stored.rejections().is_empty() && stored.institutions.deleted.is_empty());
}

#[test]
fn a_sync_that_another_has_overtaken_is_void() {
    let mut stored = Stored::default();
    let late = update(&stored, true, vec![put("A", &[])]);
    sync(&mut stored, true, vec![put("B", &[])]);
    assert!(!stored.apply(late));
    assert_eq!(stored.institutions.entries.keys().collect::<Vec<_>>(), [&code("B")]);
}

#[test]
fn the_file_overrides_only_its_keys_and_never_a_deletion() {
    let file = r#"institutions = [
        { org_code = "A", ips = ["192.0.2.9"] },
        { org_code = "B", role = "recipient", name = "b", serial_num = "b", ips = ["192.0.2.2"] },
        { org_code = "a", ips = [] },
    ]"#;
    let mut stored = Stored::default();
    sync(&mut stored, true, vec![put("A", &["192.0.2.1"]), Entry::Delete(code("B"))]);
    let registry = Registry::compose(&local(file, true), &stored);
    assert_eq!(registry.institution(code("A")).unwrap().serial_num.as_deref(), Some("a"));
    assert_eq!(firewall::plain(&firewall::allowed(&registry)), "192.0.2.9\n");
    assert_eq!(
        registry.unused,
        [
            "institution B: the portal has deleted it",
            "institution a: the portal does not list it, and `role` is missing"
        ]
    );

    local(file, true).validate().unwrap();
    let alone = local(file, false).validate().unwrap_err();
    assert_eq!(
        alone.to_string(),
        "institution A: `role` is missing; institution a: `role` is missing"
    );
}

#[test]
fn the_allow_list_has_no_overlaps_and_no_blocked_institution() {
    let mut stored = Stored::default();
    let ips = ["10.0.0.0", "10.0.0.77/24", "10.0.0.9", "10.0.1.0", "2001:db8::1"];
    sync(&mut stored, true, vec![put("A", &ips), put("B", &["10.9.9.9", "10.0.1.0"])]);
    let block = Block { at: Timestamp::now(), reason: "leak".into() };
    stored.apply(Change::Block(Target::Institution(code("B")), block));
    let allowed = firewall::allowed(&Registry::compose(&local("", true), &stored));
    assert_eq!(firewall::plain(&allowed), "10.0.0.0/24\n10.0.1.0\n2001:db8::1\n");
}
