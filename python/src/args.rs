//! Python's values as Rust's, with errors that name the argument.

use std::borrow::Cow;
use std::time::{Duration, SystemTime};

use pyo3::exceptions::{PyOverflowError, PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::{PyBool, PyBytes, PyDateTime, PyDelta, PyFloat, PyInt, PyString};
use shmtimer::{Arm, MAX_KEY, MissedTicks};

pub type Value<'py> = Bound<'py, PyAny>;

/// In seconds. It leaves a deadline well short of where it would saturate, and never come.
const LONGEST: f64 = 100.0 * 365.25 * 86_400.0;
/// In seconds. A smaller number is taken for a reading of the monotonic clock, not of the time of day.
const LONGEST_UPTIME: f64 = 1e9;

/// `after`, `at`, `every`, `missed_ticks` and `arg`, as both `arm` methods take them.
#[derive(FromPyObject)]
pub struct Arming<'py>(
    Option<Value<'py>>,
    Option<Value<'py>>,
    Option<Value<'py>>,
    Option<Value<'py>>,
    Value<'py>,
);

impl Arming<'_> {
    pub fn is_periodic(&self) -> bool {
        self.2.is_some()
    }

    pub fn to_arm(&self) -> PyResult<Arm> {
        let Self(after, at, every, policy, arg) = self;
        let every = every.as_ref().map(period).transpose()?;
        let first = match (after, at, every) {
            (Some(_), Some(_), _) => {
                return Err(PyTypeError::new_err("give after or at, not both"));
            }
            (Some(after), None, _) => Arm::after(duration("after", after)?),
            (None, Some(at), _) => in_phase(time_of_day(at)?, every),
            (None, None, Some(every)) => Arm::after(every),
            (None, None, None) => {
                return Err(PyTypeError::new_err("say when, with after, at or every"));
            }
        };
        let arm = match (every, policy) {
            (Some(every), Some(policy)) => first.every(every).missed_ticks(missed_ticks(policy)?),
            (Some(every), None) => first.every(every),
            (None, Some(_)) => {
                return Err(PyTypeError::new_err(
                    "missed_ticks is for periodic timers; give every",
                ));
            }
            (None, None) => first,
        };
        Ok(arm.arg(integer("arg", arg)?))
    }
}

/// Checks a length of time, and returns it in seconds.
#[pyfunction]
pub fn seconds(name: &str, value: &Value) -> PyResult<f64> {
    duration(name, value).map(|duration| duration.as_secs_f64())
}

pub fn duration(name: &str, value: &Value) -> PyResult<Duration> {
    let seconds = match number(value)? {
        Some(seconds) => seconds,
        None if value.is_instance_of::<PyDelta>() => {
            value.call_method0("total_seconds")?.extract()?
        }
        None => return Err(wrong_type(name, "a number of seconds or a timedelta", value)),
    };
    in_range(name, seconds, LONGEST, "at most 100 years")
}

fn period(value: &Value) -> PyResult<Duration> {
    match duration("every", value)? {
        Duration::ZERO => Err(PyValueError::new_err("every must be at least a nanosecond")),
        period => Ok(period),
    }
}

/// As the command line does, it starts a periodic timer whose `first` tick has passed at its next.
fn in_phase(first: SystemTime, period: Option<Duration>) -> Arm {
    let (Ok(ago), Some(period)) = (first.elapsed(), period) else { return Arm::at(first) };
    Arm::after(period - Duration::from_nanos((ago.as_nanos() % period.as_nanos()) as u64))
}

fn time_of_day(value: &Value) -> PyResult<SystemTime> {
    let seconds = match number(value)? {
        Some(seconds) if (0.0..LONGEST_UPTIME).contains(&seconds) => {
            return Err(PyValueError::new_err(format!(
                "at is a time of day, and {seconds} is over 25 years ago; for a time.monotonic() number \
                 such as an expiry's deadline, give after=max(0, that - time.monotonic())"
            )));
        }
        Some(seconds) => seconds,
        None if !value.is_instance_of::<PyDateTime>() => {
            return Err(wrong_type("at", "an aware datetime or a time.time() number", value));
        }
        None if value.call_method0("utcoffset")?.is_none() => {
            return Err(PyValueError::new_err(
                "at must be an aware datetime, not a naive one; call its astimezone() if it is \
                 local time",
            ));
        }
        // A time before 1970 has passed all the same.
        None => value.call_method0("timestamp")?.extract::<f64>()?.max(0.0),
    };
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64();
    Ok(SystemTime::UNIX_EPOCH
        + in_range("at", seconds, now + LONGEST, "within 100 years from now")?)
}

/// The value of a float or an int. A bool is neither.
fn number(value: &Value) -> PyResult<Option<f64>> {
    if let Ok(float) = value.cast::<PyFloat>() {
        return Ok(Some(float.value()));
    }
    if !value.is_instance_of::<PyInt>() || value.is_instance_of::<PyBool>() {
        return Ok(None);
    }
    Ok(Some(match value.extract() {
        Ok(float) => float,
        Err(_) if value.lt(0)? => f64::NEG_INFINITY,
        Err(_) => f64::INFINITY,
    }))
}

fn in_range(name: &str, seconds: f64, most: f64, limit: &str) -> PyResult<Duration> {
    if seconds.is_nan() {
        Err(PyValueError::new_err(format!("{name} must be a number, not NaN")))
    } else if seconds < 0.0 {
        Err(PyValueError::new_err(format!("{name} must not be negative, and is {seconds:?} s")))
    } else if seconds > most {
        Err(PyOverflowError::new_err(format!("{name} must be {limit}, and is {seconds:?} s")))
    } else {
        Ok(Duration::from_secs_f64(seconds))
    }
}

/// An int, or anything with `__index__`, as an unsigned `T`.
pub fn integer<T: TryFrom<u64>>(name: &str, value: &Value) -> PyResult<T> {
    let range = || format!("{name} must be from 0 to 2**{} - 1", 8 * size_of::<T>());
    match value.extract::<u64>() {
        _ if value.is_instance_of::<PyBool>() => Err(wrong_type(name, "an int", value)),
        Ok(number) => T::try_from(number).map_err(|_| PyOverflowError::new_err(range())),
        Err(error) if !error.is_instance_of::<PyOverflowError>(value.py()) => {
            Err(wrong_type(name, "an int", value))
        }
        Err(_) if value.lt(0)? => Err(PyValueError::new_err(range())),
        Err(_) => Err(PyOverflowError::new_err(range())),
    }
}

pub fn text<'a>(name: &str, value: &'a Value) -> PyResult<&'a str> {
    value.cast::<PyString>().map_err(|_| wrong_type(name, "a str", value))?.to_str()
}

/// A str is UTF-8 whatever the locale, so that all processes agree on its bytes.
pub fn key<'a>(value: &'a Value) -> PyResult<Cow<'a, [u8]>> {
    let key: Cow<[u8]> = if let Ok(text) = value.cast::<PyString>() {
        match text.to_str() {
            Ok(text) => text.as_bytes().into(),
            Err(_) => {
                let bytes = text.call_method1("encode", ("utf-8", "surrogateescape"))?;
                bytes.cast::<PyBytes>()?.as_bytes().to_vec().into()
            }
        }
    } else {
        let bytes = value.cast::<PyBytes>();
        bytes.map_err(|_| wrong_type("key", "a str or bytes", value))?.as_bytes().into()
    };
    match key.len() {
        1..=MAX_KEY => Ok(key),
        len => Err(PyValueError::new_err(format!(
            "a key has 1 to {MAX_KEY} bytes, not {len}; hash a longer one"
        ))),
    }
}

fn missed_ticks(value: &Value) -> PyResult<MissedTicks> {
    match text("missed_ticks", value)? {
        "skip" => Ok(MissedTicks::Skip),
        "catch-up" => Ok(MissedTicks::CATCH_UP),
        "delay" => Ok(MissedTicks::Delay),
        other => Err(PyValueError::new_err(format!(
            "missed_ticks must be 'skip', 'catch-up' or 'delay', not {other:?}"
        ))),
    }
}

pub fn wrong_type(name: &str, expected: &str, value: &Value) -> PyErr {
    match value.get_type().name() {
        Ok(found) => PyTypeError::new_err(format!("{name} must be {expected}, not {found}")),
        Err(error) => error,
    }
}
