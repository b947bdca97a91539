//! One line of the worker's input, understood.
//!
//! For the sake of the fuzz targets, this file needs only `duration.rs` and `time_of_day.rs`.

use std::fmt;
use std::time::Duration;

use serde::de::{Deserializer as _, MapAccess, Visitor};
use serde_json::value::RawValue;
use shmtimer::{Arm, MAX_KEY, MAX_NAME, MissedTicks};

use crate::{duration, time_of_day};

/// The most bytes in an id.
pub const MAX_ID: usize = 256;
/// How many characters of a bad value an error repeats.
const MAX_QUOTED: usize = 40;
const EXAMPLE: &str = r#"{"op":"arm","id":"a","after":"200ms"}"#;

/// What the client asks for.
#[derive(Debug)]
pub struct Request {
    pub target: Target,
    pub op: Op,
    /// The names of the fields that had no effect.
    pub ignored: Vec<String>,
}

#[derive(Debug)]
pub enum Target {
    /// One of the worker's own timers.
    Own(Id),
    /// A keyed timer, which outlives the worker.
    Keyed { key: Id, callback: String, if_absent: bool },
}

#[derive(Debug, PartialEq, Eq)]
pub enum Op {
    Arm(Arm),
    Cancel,
}

/// The client's name for a timer.
#[derive(Clone, Debug)]
pub struct Id {
    /// What tells ids apart: `7` and `"7"` are the same.
    pub key: String,
    /// What is sent back: the id as it was written.
    pub json: Box<RawValue>,
}

/// Parses a request. The error gives the cause and the cure.
pub fn parse(line: &str) -> Result<Request, String> {
    let mut fields = Fields::of(line)?;
    let is_arm = fields.require("op", |op| match word(op).as_deref() {
        Some("arm") => Ok(true),
        Some("cancel") => Ok(false),
        _ => Err(r#"use "arm" or "cancel""#.into()),
    })?;
    let target = match fields.take("id", |value| name(value, "an id", MAX_ID))? {
        Some(id) => Target::Own(id),
        None => keyed(&mut fields, is_arm)?,
    };
    let op = if is_arm { Op::Arm(arm(&mut fields, &target)?) } else { Op::Cancel };
    Ok(Request { target, op, ignored: fields.0.into_iter().map(|(name, _)| name).collect() })
}

fn keyed(fields: &mut Fields, is_arm: bool) -> Result<Target, String> {
    let key =
        fields.take("key", |value| name(value, "a key", MAX_KEY))?.ok_or_else(|| missing("id"))?;
    let callback = fields.take("callback", |value| name(value, "a name", MAX_NAME))?;
    let if_absent = is_arm && fields.take("if_absent", flag)?.unwrap_or(false);
    Ok(Target::Keyed {
        key,
        callback: callback.map_or("default".into(), |name| name.key),
        if_absent,
    })
}

fn arm(fields: &mut Fields, target: &Target) -> Result<Arm, String> {
    let (after, every) = (fields.take("after", span)?, fields.take("every", period)?);
    // A request that is complete without "at" has always meant the same with it.
    let is_complete = after.is_some() || every.is_some() && matches!(target, Target::Own(_));
    let at = if is_complete {
        None
    } else {
        fields.take("at", |value| time_of_day::parse(&text(value)))?
    };
    let arm = match at {
        Some(time) => time_of_day::arm(time, every),
        None => Arm::after(after.or(every).ok_or_else(|| missing("after"))?),
    };
    let arm = arm.arg(fields.take("arg", arg)?.unwrap_or(0));
    let Some(period) = every else { return Ok(arm) };
    let policy = match fields.take("missed_ticks", policy)?.unwrap_or_default() {
        MissedTicks::CatchUp(usual) => {
            MissedTicks::CatchUp(fields.take("backlog", span)?.unwrap_or(usual))
        }
        policy => policy,
    };
    Ok(arm.every(period).missed_ticks(policy))
}

fn missing(name: &str) -> String {
    format!("{name:?} is missing; a request looks like {EXAMPLE}")
}

fn name(value: &RawValue, what: &str, longest: usize) -> Result<Id, String> {
    let key = string(value).or_else(|| is_number(value).then(|| value.get().into()));
    match key.filter(|key| (1..=longest).contains(&key.len())) {
        Some(key) => Ok(Id { key, json: value.to_owned() }),
        None => Err(format!("{what} is a string or a number, of 1 to {longest} bytes")),
    }
}

fn flag(value: &RawValue) -> Result<bool, String> {
    match fold(&text(value)).as_str() {
        "true" | "1" => Ok(true),
        "false" | "0" => Ok(false),
        _ => Err("use true or false".into()),
    }
}

fn span(value: &RawValue) -> Result<Duration, String> {
    duration::parse(&text(value))
}

fn period(value: &RawValue) -> Result<Duration, String> {
    duration::period(&text(value))
}

fn policy(value: &RawValue) -> Result<MissedTicks, String> {
    match word(value).as_deref() {
        Some("skip") => Ok(MissedTicks::Skip),
        Some("catchup") => Ok(MissedTicks::CATCH_UP),
        Some("delay") => Ok(MissedTicks::Delay),
        _ => Err(r#"use "skip", "catch-up" or "delay""#.into()),
    }
}

/// A string serves languages whose numbers stop at 2^53, and those write `7.0` or `1e3` as well.
fn arg(value: &RawValue) -> Result<u64, String> {
    let text = text(value);
    let is_exact = |float: &f64| float.fract() == 0.0 && (0.0..2_f64.powi(53)).contains(float);
    // As a string, "1.000" might be a thousand.
    let float = || text.parse().ok().filter(|float| is_number(value) && is_exact(float));
    let whole = text.trim().parse().ok().or_else(|| float().map(|float| float as u64));
    whole.ok_or_else(|| format!("use a whole number from 0 to {}", u64::MAX))
}

fn string(value: &RawValue) -> Option<String> {
    serde_json::from_str(value.get()).ok()
}

/// What a string holds, or how any other value is written.
fn text(value: &RawValue) -> String {
    string(value).unwrap_or_else(|| value.get().into())
}

fn is_number(value: &RawValue) -> bool {
    value.get().starts_with(|c: char| c == '-' || c.is_ascii_digit())
}

fn word(value: &RawValue) -> Option<String> {
    string(value).as_deref().map(fold)
}

/// Makes `missed_ticks`, `missedTicks` and `Missed-Ticks` the same.
fn fold(word: &str) -> String {
    word.trim().to_ascii_lowercase().replace(['_', '-', ' '], "")
}

/// The fields of an object that are not null, in order, with their values unparsed so that no
/// number is rounded.
struct Fields<'a>(Vec<(String, &'a RawValue)>);

impl<'a> Fields<'a> {
    fn of(line: &'a str) -> Result<Self, String> {
        if !line.starts_with('{') {
            return Err(format!("a request is one JSON object on one line, like {EXAMPLE}"));
        }
        let mut json = serde_json::Deserializer::from_str(line);
        let fields = json.deserialize_map(Self(Vec::new()));
        fields.and_then(|fields| json.end().map(|()| fields)).map_err(|error| {
            let cause = error.to_string().replace(" at line 1 column ", " at column ");
            format!("bad JSON: {cause}; write each request whole on one line, like {EXAMPLE}")
        })
    }

    /// Removes a field, and reads its value.
    fn take<T>(
        &mut self,
        name: &str,
        read: impl FnOnce(&RawValue) -> Result<T, String>,
    ) -> Result<Option<T>, String> {
        let wanted = fold(name);
        let found: Vec<_> = self.0.extract_if(.., |(name, _)| fold(name) == wanted).collect();
        match found[..] {
            [] => Ok(None),
            [(_, value)] => read(value).map(Some).map_err(|cause| {
                let shown: String = value.get().chars().take(MAX_QUOTED).collect();
                let more = if shown.len() < value.get().len() { "..." } else { "" };
                format!("{name:?} is {shown}{more}: {cause}")
            }),
            _ => Err(format!("{name:?} is given more than once; keep one")),
        }
    }

    fn require<T>(
        &mut self,
        name: &str,
        read: impl FnOnce(&RawValue) -> Result<T, String>,
    ) -> Result<T, String> {
        self.take(name, read)?.ok_or_else(|| missing(name))
    }
}

impl<'a> Visitor<'a> for Fields<'a> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<M: MapAccess<'a>>(mut self, mut map: M) -> Result<Self, M::Error> {
        while let Some((name, value)) = map.next_entry::<_, Option<_>>()? {
            self.0.extend(value.map(|value| (name, value)));
        }
        Ok(self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    fn arm_with(fields: &str) -> Result<Request, String> {
        parse(&format!(r#"{{"op":"arm","id":"a",{fields}}}"#))
    }

    #[test]
    fn each_field_reaches_the_arming() {
        let (once, periodic) = (Arm::after(SECOND), Arm::periodic(SECOND));
        let cases = [
            (r#""after":"1s","every":null,"arg":null"#, once),
            (r#""after":"1s","arg":18446744073709551615"#, once.arg(u64::MAX)),
            (r#""after":"1s","arg":"9007199254740993""#, once.arg((1 << 53) + 1)),
            (r#""After":"1 s","arg":1e3"#, once.arg(1000)),
            (r#""every":"1s""#, periodic),
            (r#""after":0,"every":"1s""#, Arm::now().every(SECOND)),
            (r#""every":"1s","missedTicks":"Delay""#, periodic.missed_ticks(MissedTicks::Delay)),
            (
                r#""every":"1s","missed_ticks":"catch-up","backlog":"5s""#,
                periodic.missed_ticks(MissedTicks::CatchUp(5 * SECOND)),
            ),
        ];
        for (fields, arm) in cases {
            let request = arm_with(fields).unwrap();
            assert_eq!((request.op, request.ignored), (Op::Arm(arm), vec![]), "{fields}");
        }
    }

    #[test]
    fn fields_without_effect_are_named() {
        let request = arm_with(r#""after":"1s","evry":"1s","missed_ticks":"skip""#).unwrap();
        assert_eq!(request.ignored, ["evry", "missed_ticks"]);
        for when in [r#""after":"1s""#, r#""every":"1s""#] {
            let request =
                arm_with(&format!(r#"{when},"at":0,"key":[],"callback":"c","if_absent":7"#));
            assert_eq!(request.unwrap().ignored, ["at", "key", "callback", "if_absent"]);
        }
    }

    #[test]
    fn a_refusal_names_the_field_and_the_cause() {
        let cases = [
            (arm_with(r#""after":200"#), r#""after" is 200: a duration needs a unit"#),
            (arm_with(r#""arg":1"#), r#""after" is missing"#),
            (arm_with(r#""every":"0s""#), "cannot be zero"),
            (arm_with(r#""every":"1s","missed_ticks":"burst""#), "catch-up"),
            (arm_with(r#""after":"1s","after":"2s""#), "more than once"),
            (arm_with(r#""after":"1s","arg":-1"#), "whole number"),
            (arm_with(r#""after":"1s","arg":1.5"#), "whole number"),
            (arm_with(r#""after":"1s","arg":"1.000""#), "whole number"),
            (arm_with(r#""after":"1s","arg":9007199254740993.0"#), "whole number"),
            (arm_with(r#""after":"1s","arg":18446744073709551616"#), "whole number"),
            (parse(r#"{"op":"stop","id":"a"}"#), r#"use "arm" or "cancel""#),
            (parse(r#"{"op":"cancel","id":[]}"#), "a string or a number"),
            (parse(&format!(r#"{{"op":"cancel","id":"{}"}}"#, "x".repeat(257))), "256 bytes"),
            (parse(r#"{"op":"cancel","id":"a"}{}"#), "trailing characters at column 25"),
            (parse("{"), "whole on one line"),
            (parse("[1]"), "one JSON object"),
        ];
        for (outcome, cause) in cases {
            let error = outcome.unwrap_err();
            assert!(error.contains(cause), "{error} lacks {cause}");
        }
    }
}
