//! Cuts a stream of bytes into numbered lines of text, in bounded memory.
//!
//! Lines end in LF, CR LF or CR. The text is UTF-8, or UTF-16 if a byte-order mark says so.
//! This file stands alone, for the sake of the fuzz targets.

/// The most bytes in a line, without its ending.
pub const MAX_LINE: usize = 64 * 1024;

const LF: u16 = b'\n' as u16;
const CR: u16 = b'\r' as u16;

/// A line that is neither blank nor a comment.
#[derive(Debug, PartialEq, Eq)]
pub struct Line {
    /// Counted from 1, over all lines.
    pub number: u64,
    /// Its text, trimmed, or why it cannot be read.
    pub text: Result<String, String>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Encoding {
    #[default]
    Unknown,
    Utf8,
    Utf16Le,
    Utf16Be,
}

/// Takes bytes as they come. How they are split between calls makes no difference.
#[derive(Default)]
pub struct Lines {
    encoding: Encoding,
    /// The first byte of a UTF-16 unit, or of what may be a byte-order mark.
    half: Option<u8>,
    /// The line so far, in code units of its encoding.
    units: Vec<u16>,
    /// The line has been refused, and the rest of it is dropped.
    oversized: bool,
    after_cr: bool,
    ended: u64,
}

impl Lines {
    /// The lines that `bytes` complete. One that is too long is refused without waiting for its end.
    pub fn feed(&mut self, bytes: &[u8]) -> Vec<Line> {
        let mut lines = Vec::new();
        for &byte in bytes {
            match (self.encoding, self.half.take(), byte) {
                (Encoding::Utf8, ..) => lines.extend(self.push(byte.into())),
                (Encoding::Unknown, None, ..0xfe) => {
                    self.encoding = Encoding::Utf8;
                    lines.extend(self.push(byte.into()));
                }
                (_, None, _) => self.half = Some(byte),
                (Encoding::Unknown, Some(0xff), 0xfe) => self.encoding = Encoding::Utf16Le,
                (Encoding::Unknown, Some(0xfe), 0xff) => self.encoding = Encoding::Utf16Be,
                (Encoding::Unknown, Some(first), _) => {
                    self.encoding = Encoding::Utf8;
                    lines.extend([first, byte].into_iter().filter_map(|b| self.push(b.into())));
                }
                (Encoding::Utf16Le, Some(low), high) | (Encoding::Utf16Be, Some(high), low) => {
                    lines.extend(self.push(u16::from_le_bytes([low, high])));
                }
            }
        }
        lines
    }

    /// The last line, if the input has ended without a line ending.
    pub fn finish(&mut self) -> Option<Line> {
        if self.half.take().is_some() && !self.oversized {
            self.units.clear();
            let cause = "the input ends in the middle of a character; send it again, as UTF-8";
            return Some(Line { number: self.ended + 1, text: Err(cause.into()) });
        }
        self.end_line()
    }

    fn push(&mut self, unit: u16) -> Option<Line> {
        let after_cr = std::mem::replace(&mut self.after_cr, unit == CR);
        let width = if self.encoding == Encoding::Utf8 { 1 } else { 2 };
        match unit {
            LF if after_cr => None,
            LF | CR => self.end_line(),
            _ if self.oversized => None,
            _ if self.units.len() < MAX_LINE / width => {
                self.units.push(unit);
                None
            }
            _ => {
                self.oversized = true;
                self.units.clear();
                let cause = format!("the line has over {MAX_LINE} bytes; send one request a line");
                Some(Line { number: self.ended + 1, text: Err(cause) })
            }
        }
    }

    fn end_line(&mut self) -> Option<Line> {
        let text = self.decode().map(|text| text.trim_matches(is_padding).to_owned());
        self.units.clear();
        self.oversized = false;
        self.ended += 1;
        let is_idle =
            |text: &String| text.is_empty() || text.starts_with('#') || text.starts_with("//");
        (!text.as_ref().is_ok_and(is_idle)).then_some(Line { number: self.ended, text })
    }

    fn decode(&self) -> Result<String, String> {
        if self.units.contains(&0) {
            return Err("the line has NUL bytes, as UTF-16 and UTF-32 do; send UTF-8".into());
        }
        if self.encoding != Encoding::Utf8 {
            let text = String::from_utf16(&self.units);
            return text.map_err(|_| "the line is not valid UTF-16; send UTF-8".into());
        }
        String::from_utf8(self.units.iter().map(|&unit| unit as u8).collect()).map_err(|error| {
            let column = error.utf8_error().valid_up_to() + 1;
            format!("byte {column} of the line is not UTF-8; convert the input, as with iconv")
        })
    }
}

/// Besides spaces: the byte-order mark that each of several joined files brings, DOS's
/// end-of-file mark, and the record separator of `jq --seq`.
fn is_padding(c: char) -> bool {
    c.is_whitespace() || matches!(c, '\u{feff}' | '\x1a' | '\x1e')
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Reads `input` whole and byte by byte, which must agree.
    fn read(input: &[u8]) -> Vec<(u64, Result<String, String>)> {
        let [whole, bytewise] = [input.len(), 1].map(|size| {
            let mut lines = Lines::default();
            let mut read: Vec<_> = input.chunks(size).flat_map(|chunk| lines.feed(chunk)).collect();
            read.extend(lines.finish());
            read.into_iter().map(|line| (line.number, line.text)).collect::<Vec<_>>()
        });
        assert_eq!(whole, bytewise);
        whole
    }

    #[test]
    fn every_line_ending_and_marked_encoding_reads_the_same() {
        for ending in ["\n", "\r\n", "\r"] {
            let text = ["\u{feff}é", "", " # note", "// note", "\t上🕐 "].join(ending);
            let utf16 = |order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
            for input in [text.clone().into(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
                let input: Vec<u8> = input;
                assert_eq!(read(&input), [(1, Ok("é".into())), (5, Ok("上🕐".into()))]);
            }
        }
    }

    #[test]
    fn an_unreadable_line_spoils_no_other() {
        let lines = read(b"\xff\ncaf\xe9\na\0\nfine");
        let causes: Vec<_> = lines.iter().filter_map(|(_, text)| text.clone().err()).collect();
        assert!(causes[0].contains("byte 1") && causes[1].contains("byte 4"), "{causes:?}");
        assert!(causes[2].contains("NUL"));
        assert_eq!(lines[3], (4, Ok("fine".into())));
    }

    #[test]
    fn an_oversized_line_is_refused_once_at_once_and_not_kept() {
        let mut lines = Lines::default();
        assert!(lines.feed(&[b'x'; MAX_LINE]).is_empty());
        assert!(lines.feed(b"\n")[0].text.is_ok());
        let refusal = lines.feed(&[b'x'; MAX_LINE + 1]);
        assert!(matches!(refusal[..], [Line { number: 2, text: Err(_) }]));
        assert!(lines.feed(&[b'x'; 3 * MAX_LINE]).is_empty());
        assert!(lines.units.capacity() <= MAX_LINE);
        assert_eq!(lines.feed(b"\nnext\n"), [Line { number: 3, text: Ok("next".into()) }]);
    }
}
