//! Core lists and masks as text. Blanks may stand between the tokens of a list.
//!
//! ```text
//! list  = item { "," item }
//! item  = set [ "@" set ]
//! set   = range | "(" range { "," range } ")"
//! range = number [ "-" number ]
//! ```

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use super::error::{CPU_COUNT, Fault, check_length};
use super::lcore::{Lcore, Lcores};

const BLANKS: [char; 2] = [' ', '\t'];

/// Parses a list into the CPUs of each lcore.
pub(super) fn list(text: &str) -> Result<BTreeMap<Lcore, Vec<usize>>, Fault> {
    check_length(text)?;
    let mut parser = Parser { text, rest: text };
    let mut pins = BTreeMap::new();
    loop {
        let grouped = parser.peek() == Some('(');
        let ids = parser.set(Kind::Lcore)?;
        let lcores = Lcores::from_bits(ids.iter().fold(0, |bits, id| bits | (1 << id)));
        let shared = if parser.eat('@') { Some(parser.set(Kind::Cpu)?) } else { None };
        match shared.or(grouped.then_some(ids)).map(Vec::from_iter) {
            Some(cpus) => pins.extend(lcores.iter().map(|lcore| (lcore, cpus.clone()))),
            None => pins.extend(lcores.iter().map(on_own_cpu)),
        }
        if parser.peek().is_none() {
            return Ok(pins);
        }
        parser.expect(',', "a comma")?;
    }
}

pub(super) fn mask(text: &str) -> Result<Lcores, Fault> {
    check_length(text)?;
    let bare = text.trim_matches(BLANKS);
    let digits = bare.strip_prefix("0x").or(bare.strip_prefix("0X")).unwrap_or(bare);
    match u128::from_str_radix(digits, 16) {
        Ok(bits) if bits != 0 && !digits.starts_with('+') => Ok(Lcores::from_bits(bits)),
        _ => Err(Fault::Mask(text.to_owned())),
    }
}

pub(super) fn on_own_cpu(lcore: Lcore) -> (Lcore, Vec<usize>) {
    (lcore, vec![lcore.id().into()])
}

/// What a number stands for, which decides its limit.
#[derive(Clone, Copy)]
enum Kind {
    Lcore,
    Cpu,
}

struct Parser<'a> {
    text: &'a str,
    rest: &'a str,
}

impl Parser<'_> {
    fn set(&mut self, kind: Kind) -> Result<BTreeSet<usize>, Fault> {
        let grouped = self.eat('(');
        let mut set = BTreeSet::from_iter(self.range(kind)?);
        if grouped {
            while self.eat(',') {
                set.extend(self.range(kind)?);
            }
            self.expect(')', "a comma or a closing bracket")?;
        }
        Ok(set)
    }

    fn range(&mut self, kind: Kind) -> Result<RangeInclusive<usize>, Fault> {
        let from = self.number(kind)?;
        let to = if self.eat('-') { self.number(kind)? } else { from };
        Ok(from.min(to)..=from.max(to))
    }

    fn number(&mut self, kind: Kind) -> Result<usize, Fault> {
        if !self.peek().is_some_and(|c| c.is_ascii_digit()) {
            return Err(self.expected("a number"));
        }
        let digits;
        (digits, self.rest) =
            self.rest.split_at(self.rest.bytes().take_while(u8::is_ascii_digit).count());
        match (kind, digits.parse()) {
            (Kind::Lcore, Ok(id)) if id < Lcore::COUNT => Ok(id),
            (Kind::Cpu, Ok(cpu)) if cpu < CPU_COUNT => Ok(cpu),
            (Kind::Lcore, _) => Err(Fault::NoSuchLcore(digits.to_owned())),
            (Kind::Cpu, _) => Err(Fault::CpuTooHigh(digits.to_owned())),
        }
    }

    /// Skips blanks, and returns the character after them.
    fn peek(&mut self) -> Option<char> {
        self.rest = self.rest.trim_start_matches(BLANKS);
        self.rest.chars().next()
    }

    fn eat(&mut self, token: char) -> bool {
        let found = self.peek() == Some(token);
        if found {
            self.rest = &self.rest[token.len_utf8()..];
        }
        found
    }

    fn expect(&mut self, token: char, name: &'static str) -> Result<(), Fault> {
        if self.eat(token) { Ok(()) } else { Err(self.expected(name)) }
    }

    fn expected(&self, expected: &'static str) -> Fault {
        // Only ASCII is ever consumed, so bytes count columns.
        let column = self.text.len() - self.rest.len() + 1;
        Fault::List { text: self.text.to_owned(), column, expected }
    }
}
