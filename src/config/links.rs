//! The addresses of all other parties, taken together: their proxies, and which are not encrypted.

use super::Config;
use super::address::Address;

impl Config {
    /// Gives each address its party's `proxy`, so that no connection to the address can bypass the
    /// proxy.
    pub(super) fn apply_proxies(&mut self) {
        for provider in self.providers.values_mut() {
            for address in provider.endpoints.iter_mut().chain(&mut provider.data_endpoints) {
                address.proxy.clone_from(&provider.proxy);
            }
        }
        for ca in self.signatures.joint_cas.values_mut() {
            ca.ucpid.address.proxy.clone_from(&ca.proxy);
        }
        for ca in self.signatures.simple_cas.values_mut() {
            ca.endpoint.proxy.clone_from(&ca.proxy);
        }
        if let Some(portal) = &mut self.portal {
            portal.url.proxy.clone_from(&portal.proxy);
        }
        if let Some(agency) = &mut self.identity_agency {
            agency.url.proxy.clone_from(&agency.proxy);
        }
    }

    /// Each address whose traffic leaves this host without TLS (guideline p. 92), with its key.
    /// OCSP and CRL addresses are omitted, because their answers are public and signed.
    pub fn links_in_the_clear(&self) -> Vec<(String, &Address)> {
        let mut links = Vec::new();
        for (code, provider) in &self.providers {
            for (key, addresses) in
                [("endpoints", &provider.endpoints), ("data_endpoints", &provider.data_endpoints)]
            {
                links.extend(addresses.iter().map(|it| (format!("providers.{code}.{key}"), it)));
            }
        }
        for (code, ca) in &self.signatures.joint_cas {
            links.push((format!("signatures.joint_cas.{code}.ucpid.address"), &ca.ucpid.address));
        }
        for (code, ca) in &self.signatures.simple_cas {
            links.push((format!("signatures.simple_cas.{code}.endpoint"), &ca.endpoint));
        }
        links.extend(self.portal.iter().map(|portal| ("portal.url".to_owned(), &portal.url)));
        let is_localhost =
            |address: &Address| address.host == "localhost" && address.proxy.is_none();
        links.retain(|(_, address)| !address.is_private() && !is_localhost(address));
        links
    }
}
