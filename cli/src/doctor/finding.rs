//! One line of the report, and the commands that cure it.

use std::path::Path;

use shmtimer::Location;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Ok,
    /// It works, and could work better.
    Advice,
    /// It does not work.
    Problem,
}

#[derive(Debug)]
pub struct Finding {
    pub verdict: Verdict,
    pub text: String,
    pub cures: Vec<String>,
}

impl Finding {
    pub fn ok(text: impl Into<String>) -> Self {
        Self { verdict: Verdict::Ok, text: text.into(), cures: Vec::new() }
    }

    pub fn advice(text: impl Into<String>) -> Self {
        Self { verdict: Verdict::Advice, ..Self::ok(text) }
    }

    pub fn problem(text: impl Into<String>) -> Self {
        Self { verdict: Verdict::Problem, ..Self::ok(text) }
    }

    pub fn cure(mut self, command: impl Into<String>) -> Self {
        self.cures.push(command.into());
        self
    }
}

/// `path` as one word for a shell, with nothing in it that a terminal would act on.
pub fn quoted(path: &Path) -> String {
    let bytes = path.as_os_str().as_encoded_bytes();
    if bytes.iter().all(|byte| byte.is_ascii_alphanumeric() || b"/._-".contains(byte)) {
        path.display().to_string()
    } else {
        format!("$'{}'", bytes.escape_ascii())
    }
}

/// A command of ours, aimed at `location` whatever the environment says.
pub fn command(verb: &str, location: &Location) -> String {
    let (prefix, dir) = (location.prefix(), quoted(location.runtime_dir()));
    format!("shmtimer {verb} --file-prefix={prefix} --runtime-dir={dir}")
}
