//! Descriptors and ports, checked before the first connection.

/// Descriptors that a process needs beside its devices' sockets.
pub const SPARE_DESCRIPTORS: u64 = 64;

/// Raises the soft limit as far as it goes, and returns it.
pub fn descriptors() -> u64 {
    rlimit::increase_nofile_limit(u64::MAX).unwrap_or(u64::MAX)
}

pub fn check_descriptors(connections: u64) -> Result<(), String> {
    let (needed, limit) = (connections + SPARE_DESCRIPTORS, descriptors());
    if needed <= limit {
        return Ok(());
    }
    Err(format!(
        "{connections} connections need {needed} file descriptors, and the hard limit is {limit}; \
         raise it (ulimit -Hn), or spread the devices over more processes"
    ))
}

/// Each connection to one address takes a local port.
pub(crate) fn check_ports(connections: u64, peer: &str) -> Result<(), String> {
    match local_ports() {
        Some(ports) if connections > ports => Err(format!(
            "{connections} connections to {peer} need as many local ports, and this host has \
             {ports}; widen net.ipv4.ip_local_port_range, or add agents on other hosts"
        )),
        _ => Ok(()),
    }
}

fn local_ports() -> Option<u64> {
    let range = std::fs::read_to_string("/proc/sys/net/ipv4/ip_local_port_range").ok()?;
    let mut bounds = range.split_whitespace().map(str::parse::<u64>);
    let (first, last) = (bounds.next()?.ok()?, bounds.next()?.ok()?);
    (last + 1).checked_sub(first)
}
