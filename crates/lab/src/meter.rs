//! What Linux has counted of a process and of the loopback interface.

use std::fs;
use std::time::Duration;

use anyhow::{Context, Result};

/// The unit of times in `/proc/PID/stat`, which Linux fixes for user space.
const CLOCK_TICK: Duration = Duration::from_millis(10);

fn read(path: &str) -> Result<String> {
    fs::read_to_string(path).with_context(|| format!("cannot read {path}"))
}

/// User and system time of all threads, including those that have ended.
pub fn cpu_time(pid: u32) -> Result<Duration> {
    let ticks = cpu_ticks(&read(&format!("/proc/{pid}/stat"))?);
    Ok(CLOCK_TICK * ticks.context("no CPU times in /proc/PID/stat")?)
}

fn cpu_ticks(stat: &str) -> Option<u32> {
    // The command's name comes before the fields, and may hold spaces and brackets.
    let mut fields = stat.rsplit_once(')')?.1.split_whitespace().skip(11);
    let mut next = || fields.next()?.parse::<u32>().ok();
    Some(next()? + next()?)
}

/// Resident memory in MiB: all of it, and with shared pages divided among their users.
pub fn resident_mib(pid: u32) -> Result<[f64; 2]> {
    let rollup = read(&format!("/proc/{pid}/smaps_rollup"))?;
    let mib = |label| Some(number_after(&rollup, label, 0)? as f64 / 1024.0);
    let sizes = mib("Rss:").zip(mib("Pss:"));
    Ok(sizes.context("no sizes in /proc/PID/smaps_rollup")?.into())
}

/// Resident memory in MiB: now, and at its highest so far.
pub fn resident_and_peak_mib(pid: i32) -> Result<(f64, f64)> {
    let status = read(&format!("/proc/{pid}/status"))?;
    let mib = |label| Some(number_after(&status, label, 0)? as f64 / 1024.0);
    let sizes = mib("VmRSS:").zip(mib("VmHWM:"));
    sizes.context("the process has exited")
}

/// Bytes sent on this namespace's loopback, IP headers included.
pub fn loopback_bytes() -> Result<u64> {
    number_after(&read("/proc/self/net/dev")?, "lo:", 8).context("no loopback in /proc/net/dev")
}

fn number_after(table: &str, label: &str, column: usize) -> Option<u64> {
    let mut rows = table.lines();
    let row = rows.find_map(|row| row.trim_start().strip_prefix(label))?;
    row.split_whitespace().nth(column)?.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cpu_time_is_user_plus_system_whatever_the_command_is_called() {
        let stat = "7 (a) b) S 1 7 7 0 -1 4194560 500 0 2 0 31 11 900 900 20 0 2 0 100";
        assert_eq!(cpu_ticks(stat), Some(42));
    }

    #[test]
    fn a_number_is_found_by_its_row_and_column() {
        let table = "Pss_Anon: 7 kB\n  Pss: 12 kB\n    lo:100 2 0 0 0 0 0 0 300 4\n";
        assert_eq!(number_after(table, "Pss:", 0), Some(12));
        assert_eq!(number_after(table, "lo:", 8), Some(300));
        assert_eq!(number_after(table, "Rss:", 0), None);
    }
}
