//! Flags that several subcommands take.

use std::env;
use std::fmt::Display;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use anyhow::Result;
use clap::ValueEnum;
use log::LevelFilter;
use shmtimer::{CoreMap, Location, MAX_NAME};

use crate::duration;
use crate::exit::usage;

// The variables are read by hand: clap takes an empty one for a value, the library for none.
#[derive(clap::Args)]
#[command(next_help_heading = "Shared options")]
pub struct Shared {
    /// The name of the timer service [default: default] [env: SHMTIMER_FILE_PREFIX]
    #[arg(long, global = true, value_name = "PREFIX")]
    file_prefix: Option<String>,
    /// Where each prefix has its directory [default: /dev/shm] [env: SHMTIMER_RUNTIME_DIR]
    #[arg(long, global = true, value_name = "DIR", value_hint = clap::ValueHint::DirPath)]
    runtime_dir: Option<PathBuf>,
    /// The least that is logged to stderr [default: info] [env: SHMTIMER_LOG]
    #[arg(long, global = true, value_name = "LEVEL", ignore_case = true)]
    log_level: Option<LogLevel>,
}

#[derive(Clone, Copy, ValueEnum)]
enum LogLevel {
    Off,
    Error,
    #[value(alias = "warning")]
    Warn,
    Info,
    Debug,
    Trace,
}

impl Shared {
    /// The segment that the flags and the environment name.
    pub fn location(&self) -> Result<Location> {
        let prefix = self.file_prefix.clone().or_else(|| variable("SHMTIMER_FILE_PREFIX"));
        let prefix = prefix.as_deref().unwrap_or(Location::DEFAULT_PREFIX);
        match &self.runtime_dir {
            Some(dir) => Location::in_dir(dir, prefix),
            None => Location::new(prefix),
        }
        .map_err(usage)
    }

    /// The log level that the flag or the environment names.
    pub fn log_level(&self) -> Result<LevelFilter> {
        let level = match (self.log_level, variable("SHMTIMER_LOG")) {
            (Some(level), _) => level,
            (None, None) => LogLevel::Info,
            (None, Some(text)) => LogLevel::from_str(&text, true).map_err(|_| {
                usage(format!(
                    "SHMTIMER_LOG is {text:?}; set it to off, error, warn, info, debug or trace"
                ))
            })?,
        };
        Ok(match level {
            LogLevel::Off => LevelFilter::Off,
            LogLevel::Error => LevelFilter::Error,
            LogLevel::Warn => LevelFilter::Warn,
            LogLevel::Info => LevelFilter::Info,
            LogLevel::Debug => LevelFilter::Debug,
            LogLevel::Trace => LevelFilter::Trace,
        })
    }
}

fn variable(name: &str) -> Option<String> {
    env::var_os(name).filter(|text| !text.is_empty()).map(|text| text.to_string_lossy().into())
}

// The flags of a command that attaches with lcores.
#[derive(clap::Args)]
pub struct Attach {
    #[command(flatten)]
    pub wait: Wait,
    #[command(flatten)]
    pub cores: Cores,
}

#[derive(clap::Args)]
pub struct Wait {
    /// Wait up to this long for a primary to start
    #[arg(long, value_name = "DURATION", value_parser = duration::parse)]
    wait: Option<Duration>,
}

impl Wait {
    pub fn limit(&self) -> Duration {
        self.wait.unwrap_or_default()
    }
}

/// Parses a whole number within `range`.
pub fn number<T>(range: RangeInclusive<T>) -> impl Fn(&str) -> Result<T, String> + Clone
where
    T: FromStr + PartialOrd + Display + Clone,
{
    move |text| {
        let number = text.trim().parse().ok().filter(|number| range.contains(number));
        number.ok_or_else(|| format!("use {} to {}, in digits alone", range.start(), range.end()))
    }
}

/// A command for the user to run next, with the flags that it needs to mean `location`.
pub fn command(verb: &str, location: &Location) -> String {
    let (mut command, prefix) = (format!("shmtimer {verb}"), location.prefix());
    if Location::from_env().as_ref().map(Location::prefix).ok() != Some(prefix) {
        command += &format!(" --file-prefix={prefix}");
    }
    if Location::new(prefix).ok().as_ref() != Some(location) {
        let dir = location.runtime_dir().to_string_lossy().replace('\'', r"'\''");
        command += &format!(" --runtime-dir='{dir}'");
    }
    format!("`{command}`")
}

/// Parses the name of a callback ID.
pub fn name(text: &str) -> Result<String, String> {
    match text.len() {
        1..=MAX_NAME => Ok(text.into()),
        len => Err(format!("a name has 1 to {MAX_NAME} bytes, not {len}")),
    }
}

// DPDK's flags for choosing cores.
#[derive(clap::Args)]
#[command(next_help_heading = "Core options, as in DPDK")]
pub struct Cores {
    /// The lcores to hold, each pinned to the CPU of its number (0-3,6) or to others (4@0,5@(0-1))
    /// [default: one that is free, unpinned]
    #[arg(short = 'l', long, value_name = "LIST")]
    lcores: Option<CoreMap>,
    /// The lcores to hold, as a hexadecimal mask
    #[arg(short = 'c', value_name = "MASK", value_parser = CoreMap::from_mask)]
    #[arg(conflicts_with = "lcores")]
    coremask: Option<CoreMap>,
    /// Memory channels: accepted and ignored
    #[arg(short = 'n', value_name = "N")]
    channels: Option<u32>,
    /// Whether to run the primary in this process; `auto` does if there is none
    #[arg(long, value_name = "TYPE", ignore_case = true)]
    pub proc_type: Option<ProcType>,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum ProcType {
    Primary,
    Secondary,
    Auto,
}

impl Cores {
    /// The lcores chosen, if any were.
    pub fn map(&self) -> Option<CoreMap> {
        self.lcores.clone().or_else(|| self.coremask.clone())
    }
}
