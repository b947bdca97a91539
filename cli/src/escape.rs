//! Users' text, made safe for a terminal.

/// `value` as a line of JSON, with escapes for all that [`printable`] would escape.
pub fn json_line(value: &impl serde::Serialize) -> String {
    let json = serde_json::to_string(value).expect("our types have strings for keys");
    let mut line = String::with_capacity(json.len() + 1);
    for c in json.chars() {
        if is_disruptive(c) { line += &format!("\\u{:04x}", c as u32) } else { line.push(c) }
    }
    line + "\n"
}

/// `text` with escapes in place of whatever could move the cursor, break the line or reorder it.
pub fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for c in text.chars() {
        if is_disruptive(c) { shown.extend(c.escape_default()) } else { shown.push(c) }
    }
    shown
}

fn is_disruptive(c: char) -> bool {
    // The line and paragraph separators, and Unicode's Bidi_Control characters.
    c.is_control()
        || matches!(c, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

#[cfg(test)]
mod tests {
    use super::printable;

    #[test]
    fn controls_are_escaped_and_other_text_is_kept() {
        assert_eq!(printable("a\x1b[2J\n\u{9b}\u{202e}"), r"a\u{1b}[2J\n\u{9b}\u{202e}");
        assert_eq!(printable("café \"時計\""), "café \"時計\"");
    }
}
