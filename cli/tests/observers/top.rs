use std::process::Command;

use crate::common::{Sandbox, Signal, eventually};
use crate::{AWKWARD, exercise};

/// A private tmux server that runs `top`, and then says how it ended.
struct Terminal<'a>(&'a Sandbox);

impl<'a> Terminal<'a> {
    fn open(sandbox: &'a Sandbox) -> Self {
        let script = r#""$0" top --interval 100ms --file-prefix test --runtime-dir "$1"
            echo "exit $? $(stty -a | grep -o -- '-*icanon')"; exec cat"#;
        let (top, dir) = (env!("CARGO_BIN_EXE_shmtimer"), sandbox.dir().to_str().unwrap());
        let terminal = Self(sandbox);
        terminal.tmux(&[
            "new-session",
            "-d",
            "-x",
            "120",
            "-y",
            "40",
            "sh",
            "-c",
            script,
            top,
            dir,
        ]);
        terminal
    }

    fn tmux(&self, args: &[&str]) -> String {
        let mut tmux = Command::new("tmux");
        tmux.args(["-u", "-f", "/dev/null", "-S"]).arg(self.0.dir().join("tmux")).args(args);
        String::from_utf8(tmux.output().unwrap().stdout).unwrap()
    }

    #[track_caller]
    fn shows(&self, text: &str) {
        eventually(text, || self.tmux(&["capture-pane", "-p"]).contains(text));
    }
}

impl Drop for Terminal<'_> {
    fn drop(&mut self) {
        self.tmux(&["kill-session"]);
    }
}

#[test]
fn a_pipe_is_sent_to_status() {
    let sandbox = Sandbox::new();
    let _primary = sandbox.primary();
    sandbox.run("top").fails(2, &["terminal", "shmtimer status"]);
}

#[test]
#[ignore = "needs tmux"]
fn it_follows_restarts_and_resizes_and_gives_the_terminal_back() {
    let sandbox = Sandbox::new();
    let (first, terminal) = (sandbox.primary(), Terminal::open(&sandbox));
    terminal.shows(&format!("primary {}", first.pid()));
    first.stop(Signal::SIGTERM).ok();
    terminal.shows("waiting for the segment");

    let second = sandbox.primary();
    exercise(&sandbox.client(), AWKWARD);
    terminal.shows("pending 2");
    terminal.shows(r#"a"} 1\nb"#);
    second.stop(Signal::SIGKILL);
    terminal.shows("no primary is running");

    terminal.tmux(&["send-keys", "Tab"]);
    terminal.shows("Lateness of slot 1");
    terminal.tmux(&["resize-window", "-x", "40", "-y", "12"]);
    terminal.shows("PENDING  FIRED/s│");
    terminal.tmux(&["send-keys", "C-c"]);
    terminal.shows("exit 0 icanon");
}
