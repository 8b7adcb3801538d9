//! How much memory the process may have, and the `--max-memory` that fits into that.

use std::fs;
use std::path::Path;
use std::sync::LazyLock;

const MIB: u64 = 1 << 20;
const LARGEST_DEFAULT_BYTES: u64 = 4096 * MIB;
/// The process needs up to twice its limit and this much; see "Memory" in `docs/security.md`.
const FIXED_BYTES: u64 = 512 * MIB;

/// The least of the machine's memory and the limits of the process's cgroups. Only Linux tells.
pub(crate) fn available_bytes() -> Option<usize> {
    static BYTES: LazyLock<Option<u64>> = LazyLock::new(|| available_under(Path::new("/")));
    BYTES.map(saturate)
}

pub(super) fn default_limit_bytes() -> usize {
    saturate(limit_within(available_bytes().map_or(u64::MAX, |bytes| bytes as u64)))
}

fn saturate(bytes: u64) -> usize {
    bytes.try_into().unwrap_or(usize::MAX)
}

/// Below 1 GiB the rule would leave next to nothing, so a quarter is taken.
fn limit_within(available_bytes: u64) -> u64 {
    let bytes = (available_bytes.saturating_sub(FIXED_BYTES) / 2).max(available_bytes / 4);
    (bytes / MIB * MIB).clamp(MIB, LARGEST_DEFAULT_BYTES)
}

fn available_under(root: &Path) -> Option<u64> {
    let read = |path: &Path| fs::read_to_string(root.join(path)).unwrap_or_default();
    let mut limits = Vec::from_iter(read("proc/meminfo".as_ref()).lines().find_map(total_bytes));
    for line in read("proc/self/cgroup".as_ref()).lines() {
        let Some((mount, group, files)) = memory_hierarchy(line) else { continue };
        // A parent's limit binds too. In a container, the top of the mount may be the group itself.
        for level in Path::new(group.trim_start_matches('/')).ancestors() {
            let limit = |file| read(&Path::new(mount).join(level).join(file)).trim().parse().ok();
            limits.extend(files.iter().filter_map::<u64, _>(limit));
        }
    }
    limits.into_iter().min()
}

fn total_bytes(meminfo_line: &str) -> Option<u64> {
    let kibibytes = meminfo_line.strip_prefix("MemTotal:")?.strip_suffix("kB")?;
    kibibytes.trim().parse::<u64>().ok()?.checked_mul(1024)
}

/// For a line of `/proc/self/cgroup`: where its hierarchy is, the group, and the files with limits.
fn memory_hierarchy(line: &str) -> Option<(&str, &str, &[&str])> {
    let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
    if controllers.is_empty() {
        return Some(("sys/fs/cgroup", group, &["memory.max", "memory.high"]));
    }
    let has_memory = controllers.split(',').any(|name| name == "memory");
    has_memory.then_some(("sys/fs/cgroup/memory", group, &["memory.limit_in_bytes"]))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn available_with(membership: &str, limits: &[(&str, &str)]) -> Option<u64> {
        let root = tempfile::tempdir().unwrap();
        let write = |path: &str, text: &str| {
            fs::create_dir_all(root.path().join(path).parent().unwrap()).unwrap();
            fs::write(root.path().join(path), format!("{text}\n")).unwrap();
        };
        write("proc/meminfo", "MemTotal:        8 kB\nMemFree:  1 kB");
        write("proc/self/cgroup", membership);
        limits.iter().for_each(|(path, text)| write(&format!("sys/fs/cgroup/{path}"), text));
        available_under(root.path())
    }

    #[test]
    fn the_tightest_limit_counts_in_either_version_of_cgroups() {
        let unit = "0::/system.slice/tinedb.service";
        let (own, parent) = ("system.slice/tinedb.service/memory.max", "system.slice/memory.high");
        let docker = "5:cpu:/docker/1f\n4:memory:/docker/1f\n0::/";
        let top = "memory/memory.limit_in_bytes";
        assert_eq!(available_with("0::/", &[("memory.max", "512")]), Some(512));
        assert_eq!(available_with(unit, &[(own, "700"), (parent, "max")]), Some(700));
        assert_eq!(available_with(unit, &[(own, "max"), (parent, "600")]), Some(600));
        assert_eq!(available_with(docker, &[(top, "512")]), Some(512));
        assert_eq!(available_with(docker, &[(top, "9223372036854771712")]), Some(8192));
        assert_eq!(available_under(tempfile::tempdir().unwrap().path()), None);
    }

    #[test]
    fn the_default_leaves_room_for_the_rest_of_the_process() {
        for (available, limit) in [(256, 64), (512, 128), (1024, 256), (2048, 768), (65_536, 4096)]
        {
            assert_eq!(limit_within(available * MIB), limit * MIB);
        }
    }
}
