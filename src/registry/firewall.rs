//! The addresses that may reach the partner listener, in formats that a firewall accepts (ch. 3.1).
//!
//! Only parsed addresses are written, so no text from the portal reaches a firewall's script.

use ipnet::IpNet;

use super::Registry;

/// Every network from which some institution can call now, without overlaps.
pub fn allowed(registry: &Registry) -> Vec<IpNet> {
    let mut callers = registry.institutions();
    callers.retain(|it| it.can_call() && registry.not_blocked(it.org_code).is_ok());
    let mut networks: Vec<IpNet> =
        callers.iter().flat_map(|it| &it.ips).map(IpNet::trunc).collect();
    // After sorting, a network comes before its subnets. nftables refuses a set that contains both.
    networks.sort();
    networks.dedup_by(|inner, outer| outer.contains(&*inner));
    networks
}

/// One address or network per line.
pub fn plain(networks: &[IpNet]) -> String {
    networks.iter().map(|network| shown(network) + "\n").collect()
}

/// A script for `nft -f`. The script replaces its own table in one transaction, and filters only
/// `port`.
pub fn nftables(networks: &[IpNet], port: u16) -> String {
    let elements = |is_v4: bool| {
        let of_family = networks.iter().filter(|it| it.addr().is_ipv4() == is_v4);
        let list = of_family.map(shown).collect::<Vec<_>>().join(",\n\t\t\t");
        // An empty list of elements is a syntax error.
        if list.is_empty() { list } else { format!("\t\telements = {{\n\t\t\t{list}\n\t\t}}\n") }
    };
    let (v4, v6) = (elements(true), elements(false));
    format!(
        "table inet mydata_relay
delete table inet mydata_relay
table inet mydata_relay {{
\tset partners_v4 {{
\t\ttype ipv4_addr; flags interval
{v4}\t}}
\tset partners_v6 {{
\t\ttype ipv6_addr; flags interval
{v6}\t}}
\tchain partner {{
\t\ttype filter hook input priority filter; policy accept
\t\ttcp dport {port} ip saddr != @partners_v4 drop
\t\ttcp dport {port} ip6 saddr != @partners_v6 drop
\t}}
}}
"
    )
}

pub fn shown(network: &IpNet) -> String {
    let is_one = network.prefix_len() == network.max_prefix_len();
    if is_one { network.addr().to_string() } else { network.to_string() }
}
