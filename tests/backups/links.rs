//! Data behind links and mounts.

use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use super::*;

/// Makes `path` in the shared folder a link to `target` in the node's folder.
fn link(node: &Node, path: &str, target: &str) -> PathBuf {
    let link: PathBuf = node.shared("web", path).components().collect();
    let target = node.folder().join(target);
    fs::create_dir_all(link.parent().unwrap()).unwrap();
    fs::create_dir_all(if target.extension().is_some() { target.parent().unwrap() } else { &target }).unwrap();
    symlink(&target, link).unwrap();
    target
}

/// Returns the entry of a folder whose name has this in it.
#[track_caller]
fn entry(folder: &Path, part: &str) -> PathBuf {
    let mut entries = fs::read_dir(folder).unwrap().flatten();
    entries.find(|entry| entry.file_name().to_string_lossy().contains(part)).unwrap().path()
}

#[test]
fn linked_folders_and_files_are_saved_and_restored_where_they_live_or_onto_a_node_without_links() {
    const FILES: [&str; 5] = ["notes", "uploads/photo", "uploads/2027/r[a]w/photo", "app.db", "uploads/2027/list.txt"];
    let mut node = Node::new();
    link(&node, "", "disk1/web");
    let uploads = link(&node, "uploads", "disk2/uploads");
    link(&node, "uploads/2027/r[a]w", "disk3/raw");
    link(&node, "uploads/2027/list.txt", "disk3/list.txt");
    let journal = link(&node, "app.db", "disk4/real.db").with_extension("db-wal");
    symlink("/bin/sh", node.shared("web", "python")).unwrap();
    symlink("nowhere", node.shared("web", "lock")).unwrap();
    let write_all = |node: &Node, text: &str| {
        for file in FILES {
            write(node, file, text);
        }
        fs::write(&journal, text).unwrap();
    };
    write_all(&node, "old");
    declare(&node, SHARED, "");
    node.start().wait();
    node.run(&["backup", "run", "web"]).ok();
    write_all(&node, "new");
    write(&node, "uploads/later", "new");

    node.run(&["backup", "restore", "web"]).ok();
    assert_eq!(FILES.map(|file| read(&node, file)), ["old"; 5]);
    assert_eq!(fs::read_to_string(&journal).unwrap(), "old");
    for path in ["uploads", "uploads/2027/r[a]w", "uploads/2027/list.txt", "app.db", "python", "lock"] {
        assert!(node.shared("web", path).is_symlink(), "{path}");
    }
    assert!(node.state.join("apps/web/shared").is_symlink() && !uploads.join("later").exists());
    for (disk, file) in [("disk1", "notes"), ("disk2", "later"), ("disk4", "real.db-wal")] {
        let disk = node.folder().join(disk);
        assert_eq!(fs::read_to_string(entry(&disk, ".replaced-").join(file)).unwrap(), "new");
        assert_lacks(tool(&disk, &["ls", "-AR"]), "reconciler-");
    }

    lose_state(&mut node);
    node.start().wait();
    node.run(&["backup", "restore", "web"]).ok();
    assert_eq!(FILES.map(|file| read(&node, file)), ["old"; 5]);
    assert_eq!(read(&node, "app.db-wal"), "old");
    assert!(!node.shared("web", "uploads").is_symlink());
}

#[test]
fn a_link_to_a_missing_disk_fails_both_ways_and_one_that_cannot_be_followed_is_told_of() {
    let mut node = Node::new();
    link(&node, "uploads", "disk/uploads");
    symlink("/", node.shared("web", "everything")).unwrap();
    write(&node, "uploads/photo", "a");
    write(&node, "notes", "a");
    declare(&node, SHARED, "");
    node.start().wait();
    node.run(&["backup", "run", "web"]).ok();
    assert_has(warnings(&node), &["cannot hold what is behind the link `everything`"]);
    fs::rename(node.folder().join("disk"), node.folder().join("unmounted")).unwrap();
    for command in ["run", "restore"] {
        assert_has(node.run(&["backup", command, "web"]).fails(1), &["`uploads`", "mount its disk"]);
    }
    assert_eq!(snapshot_ids(&node).len(), 1);
}

#[test]
fn a_load_fills_an_excluded_folder_on_its_own_disk_and_a_failed_one_puts_every_disk_back() {
    let mut node = Node::new();
    let uploads = link(&node, "uploads", "disk/uploads");
    link(&node, "media", "disk/media");
    write(&node, "uploads/rows", "old");
    write(&node, "media/film", "long");
    let load = "load: 'cat >>uploads/rows && test ! -e ~/broken'";
    declare(&node, SHARED, &format!("exclude: [uploads, media], run: cat uploads/rows, {load}"));
    node.start().wait();
    node.run(&["backup", "run", "web"]).ok();
    write(&node, "uploads/rows", "new");

    fs::write(node.folder().join("broken"), "").unwrap();
    node.run(&["backup", "restore", "web"]).fails(1);
    assert_eq!(read(&node, "uploads/rows"), "new");
    assert_eq!(tool(&node.folder().join("disk"), &["ls", "-A"]), "media\nuploads\n");

    fs::remove_file(node.folder().join("broken")).unwrap();
    node.run(&["backup", "restore", "web"]).ok();
    assert_eq!(fs::read_to_string(uploads.join("rows")).unwrap(), "old");
    assert_eq!(read(&node, "media/film"), "long");
}

#[test]
#[ignore = "needs root"]
fn a_mount_stays_where_it_is_and_keeps_its_own_old_data() {
    let mut node = Node::new();
    // The agent and all that it starts have these mounts, which end with them.
    let shared = node.state.join("apps/web/shared");
    let disks = ["disk1", "disk2"].map(|disk| node.folder().join(disk));
    for folder in [&shared, &disks[0].join("uploads/big"), &disks[1]] {
        fs::create_dir_all(folder).unwrap();
    }
    let write_all = |text: &str| disks.iter().for_each(|disk| fs::write(disk.join("file"), text).unwrap());
    write_all("old");
    declare(&node, SHARED, "");
    let (shared, binary) = (shared.display(), node.binary.display());
    let mounts = format!("mount --bind ~/disk1 {shared} && mount --bind ~/disk2 {shared}/uploads/big");
    let script =
        format!("[ $1 != run ] || exec unshare -m sh -c '{mounts} && exec {binary} run'\nexec {binary} \"$@\"");
    node.binary = node.folder().join("with-mounts");
    write_script(&node.binary, &script);
    node.start().wait();
    node.run(&["backup", "run", "web"]).ok();
    write_all("new");

    node.run(&["backup", "restore", "web"]).ok();
    for disk in &disks {
        assert_eq!(fs::read_to_string(disk.join("file")).unwrap(), "old");
        assert_eq!(fs::read_to_string(entry(disk, ".reconciler-replaced-").join("file")).unwrap(), "new");
    }
    node.run(&["backup", "run", "web"]).ok();
    assert_lacks(restic(&node, &["ls", "latest"]), "replaced");
}

#[test]
fn a_restore_over_two_disks_is_finished_wherever_its_helper_is_killed() {
    const FILES: usize = 200;
    let mut node = Node::new();
    link(&node, "uploads", "disk/uploads");
    let names: Vec<_> = (0..FILES).flat_map(|n| [format!("{n}"), format!("uploads/{n}")]).collect();
    let write_all = |node: &Node, text: &str| names.iter().for_each(|name| write(node, name, text));
    write_all(&node, "old");
    declare(&node, SHARED, "run: echo rows, load: 'cat >>uploads/loaded; until test -e ~/go; do sleep 0.02; done'");
    node.start().wait();
    node.run(&["backup", "run", "web"]).ok();
    write_all(&node, "new");

    let _restore = Stranger::start(node.command(&["backup", "restore", "web"]).stdout(Stdio::null()));
    let journal = node.state.join("apps/web/restore.json");
    // A phase that is over before it is seen gets its kill in the next.
    let phases = ["Downloading", "SettingAside", "MovingIn", "Loading"];
    for reached in 0..phases.len() {
        until_true(phases[reached], || {
            let text = fs::read_to_string(&journal).unwrap_or_default();
            phases[reached..].iter().any(|phase| text.contains(phase))
        });
        node.pids_of("reconciler internal job").into_iter().for_each(|pid| signal(pid, Signal::KILL));
    }
    node.end_agent(Signal::KILL);
    fs::write(node.folder().join("go"), "").unwrap();
    assert_eq!(node.start().until_ran("backup.web", 2)["exit_code"], 0);
    assert!(names.iter().all(|name| read(&node, name) == "old"));
    assert_eq!(read(&node, "uploads/loaded"), "rows\n");
    let kept_here = entry(&node.state.join("apps/web"), "replaced-");
    let kept_there = entry(&node.folder().join("disk"), ".replaced-");
    for file in (0..FILES).flat_map(|n| [kept_here.join(n.to_string()), kept_there.join(n.to_string())]) {
        assert_eq!(fs::read_to_string(file).unwrap(), "new");
    }
}
