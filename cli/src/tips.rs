//! Advice on mistakes that clap can only call unexpected.

use clap::error::{ContextKind, ContextValue, Error, ErrorKind};

use crate::duration;

/// Adds a tip to `error`, if it is one of the usual mistakes.
pub fn add(mut error: Error) -> Error {
    let tip = match (error.kind(), error.get(ContextKind::InvalidArg)) {
        (ErrorKind::UnknownArgument, Some(ContextValue::String(argument))) => tip(argument),
        _ => None,
    };
    if let Some(tip) = tip {
        error.insert(ContextKind::Suggested, ContextValue::StyledStrs(vec![tip.into()]));
    }
    error
}

fn tip(argument: &str) -> Option<&'static str> {
    Some(match argument {
        "-l" | "-c" | "-n" | "--lcores" | "--proc-type" => {
            "core options go after the command, which is primary, worker, arm, watch or load"
        }
        "--max-timers" => "that option goes after the command, which is primary, resize or doctor",
        "-S" | "--grow-to" | "--no-huge" | "--huge-dir" | "--group" => {
            "that option goes after `shmtimer primary`; other commands take the segment as it is"
        }
        text if duration::period(text).is_ok() => {
            "a duration follows its option, in quotes if it has a space: --after '2h 30m'"
        }
        _ => return None,
    })
}
