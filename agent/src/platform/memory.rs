//! Measures the memory of a group of processes, with the pages that they share counted once.

use std::fs::File;
use std::io::{BufRead, BufReader};

use super::{Identity, Stat};

/// Resident sizes are simply added if all processes but the largest hold less than this part of the sum.
const NEGLIGIBLE_PART: u64 = 32;

/// Measures one group again and again.
///
/// To tell a proportional size (PSS), the kernel walks all of a process's pages. The gauge asks for that only where
/// sharing matters, and only if a process has mapped or unmapped a page since the last time.
#[derive(Default)]
pub struct MemoryGauge {
    measured: Vec<Footprint>,
    bytes: u64,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Footprint {
    identity: Identity,
    resident_bytes: u64,
    /// Writing to a shared page makes a copy of it, which shows here and not in the resident size.
    page_faults: u64,
}

impl MemoryGauge {
    pub fn measure(&mut self, members: &[Stat]) -> u64 {
        let sum: u64 = members.iter().map(Stat::resident_bytes).sum();
        let largest = members.iter().map(Stat::resident_bytes).max().unwrap_or(0);
        if sum - largest <= sum / NEGLIGIBLE_PART {
            return sum;
        }
        let footprint = |stat: &Stat| Footprint {
            identity: stat.identity,
            resident_bytes: stat.resident_bytes(),
            page_faults: stat.page_faults,
        };
        let mut footprints: Vec<_> = members.iter().map(footprint).collect();
        footprints.sort();
        if footprints != self.measured {
            self.bytes = members.iter().map(|member| share_of(member, &format!("/proc/{}", member.identity.pid))).sum();
            self.measured = footprints;
        }
        self.bytes
    }
}

/// Returns a process's proportional size, or its resident size where the kernel does not tell that.
fn share_of(process: &Stat, folder: &str) -> u64 {
    // Kernels before 4.14 have only the long form.
    let proportional = sum_pss(&format!("{folder}/smaps_rollup")).or_else(|| sum_pss(&format!("{folder}/smaps")));
    // The process may have exited since it was listed, and its pages then count for the others.
    proportional.unwrap_or_else(|| process.identity.stat().map_or(0, |stat| stat.resident_bytes()))
}

fn sum_pss(file: &str) -> Option<u64> {
    let mut total = None;
    // The name of a mapped file need not be UTF-8.
    for line in BufReader::new(File::open(file).ok()?).split(b'\n') {
        if let Some(size) = line.ok()?.strip_prefix(b"Pss:") {
            let kibibytes: u64 = str::from_utf8(size).ok()?.split_whitespace().next()?.parse().ok()?;
            total = Some(total.unwrap_or(0) + (kibibytes << 10));
        }
    }
    total
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[test]
    fn an_old_kernel_is_asked_for_each_mapping_and_one_that_tells_nothing_gives_the_resident_size() {
        let folder = tempfile::tempdir().unwrap();
        let own = Stat::of(std::process::id()).unwrap();
        let share = |process| share_of(process, folder.path().to_str().unwrap());
        assert!(share(&own) > 1 << 20);
        let mut exited = own;
        exited.identity.start_ticks += 1;
        assert_eq!(share(&exited), 0);

        let mappings =
            b"0-1 r-xp /\xff\nRss: 90 kB\nPss: 10 kB\nSwapPss: 7 kB\n1-2 rw-p\nPss:   20 kB\nPss_Dirty: 20 kB\n";
        fs::write(folder.path().join("smaps"), mappings).unwrap();
        assert_eq!(share(&own), 30 << 10);
        fs::write(folder.path().join("smaps_rollup"), "Rss: 90 kB\nPss: 31 kB\nPss_Anon: 20 kB\n").unwrap();
        assert_eq!(share(&own), 31 << 10);
    }
}
