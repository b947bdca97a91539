use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use shmtimer_layout::format::Header;
use shmtimer_linux::Paths;

use crate::common::{Sandbox, Signal};
use crate::exercise;

#[test]
fn looking_changes_no_byte_of_the_segment() {
    let sandbox = Sandbox::new();
    let (primary, client) = (sandbox.primary(), sandbox.client());
    exercise(&client, "retry");
    // Whoever attached now would reclaim the dead primary's entry.
    primary.stop(Signal::SIGKILL);
    let segment = || fs::read(sandbox.location().segment_path()).unwrap();
    let before = segment();
    for command in
        ["status --timers", "status --json", "list", "metrics", "doctor", "top", "top --bad"]
    {
        sandbox.run(command);
        assert!(segment() == before, "{command} wrote to the segment");
    }
}

#[test]
fn garbage_behind_a_sound_header_is_shown_without_a_crash() {
    let sandbox = Sandbox::new();
    sandbox.primary().stop(Signal::SIGKILL);
    let file = File::options().write(true).open(sandbox.location().segment_path()).unwrap();
    let ones = vec![0xff; file.metadata().unwrap().len() as usize - size_of::<Header>()];
    let mut noise = ones.clone();
    fastrand::Rng::with_seed(1).fill(&mut noise);
    for bytes in [ones, noise] {
        file.write_all_at(&bytes, size_of::<Header>() as u64).unwrap();
        file.write_all_at(&[0xff; 4], std::mem::offset_of!(Header, callbacks) as u64).unwrap();
        let status = sandbox.run("status --json --timers 1000").json_lines().remove(0);
        assert_eq!(status["callbacks"].as_array().unwrap().len(), 512);
        let text = sandbox.run("status --timers 1000");
        assert!(!text.ok().contains(|c: char| c.is_control() && c != '\n'));
        sandbox.run("metrics").ok();
        let list = sandbox.run("list");
        assert!(list.status.success() || list.stderr.contains("damaged"), "{list:?}");
        assert!(!list.stdout.contains(|c: char| c.is_control() && c != '\n'));
    }
}
