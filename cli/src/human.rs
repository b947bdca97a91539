//! Figures as people read them.

/// A span of time to three digits, in a unit that the command line takes.
pub fn nanos(nanos: u64) -> String {
    let steps = [("ns", 1e3), ("us", 1e3), ("ms", 1e3), ("s", 60.), ("m", 60.), ("h", 24.)];
    scaled(nanos as f64, &steps, "d")
}

/// A count to three digits, such as `1.25M`.
pub fn count(count: f64) -> String {
    scaled(count, &[("", 1e3), ("k", 1e3), ("M", 1e3), ("G", 1e3)], "T")
}

pub fn bytes(bytes: u64) -> String {
    scaled(
        bytes as f64,
        &[(" B", 1024.), (" KiB", 1024.), (" MiB", 1024.), (" GiB", 1024.)],
        " TiB",
    )
}

pub fn plural(count: u64, one: &str, many: &str) -> String {
    format!("{count} {}", if count == 1 { one } else { many })
}

pub fn or_dash(value: Option<impl ToString>) -> String {
    value.map_or_else(|| "-".to_owned(), |value| value.to_string())
}

/// `steps` has each unit with how many of it make the next.
fn scaled(mut value: f64, steps: &[(&str, f64)], last: &str) -> String {
    let fitting = steps.iter().find(|&&(_, step)| {
        let fits = value.round() < step;
        value /= if fits { 1. } else { step };
        fits
    });
    let digits = match value {
        ..10. => format!("{value:.2}"),
        ..100. => format!("{value:.1}"),
        _ => format!("{value:.0}."),
    };
    let digits = digits.trim_end_matches('0').trim_end_matches('.');
    format!("{digits}{}", fitting.map_or(last, |&(unit, _)| unit))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_keep_three_digits_and_change_unit_before_a_fourth() {
        let spans = [0, 100, 1024, 999_600, 20_000_000_000, 90_000_000_000].map(nanos);
        assert_eq!(spans, ["0ns", "100ns", "1.02us", "1ms", "20s", "1.5m"]);
        assert_eq!([0.5, 10., 12_345., 2e6].map(count), ["0.5", "10", "12.3k", "2M"]);
        assert_eq!([4096, 45 << 20].map(bytes), ["4 KiB", "45 MiB"]);
    }
}
