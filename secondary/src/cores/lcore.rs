//! Logical core ids, and sets of them.

use std::str::FromStr;
use std::{fmt, iter};

use super::error::{CoresError, Fault, LCORE_COUNT, check_length};

/// A logical core id, 0 to 127.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Lcore(u8);

impl Lcore {
    /// How many lcores there are.
    pub const COUNT: usize = LCORE_COUNT;

    /// The lcore with this id, or `None` past 127.
    pub const fn new(id: u8) -> Option<Self> {
        if (id as usize) < Self::COUNT { Some(Self(id)) } else { None }
    }

    /// Its number.
    pub const fn id(self) -> u8 {
        self.0
    }
}

impl TryFrom<u32> for Lcore {
    type Error = CoresError;

    fn try_from(id: u32) -> Result<Self, CoresError> {
        let lcore = u8::try_from(id).ok().and_then(Self::new);
        Ok(lcore.ok_or_else(|| Fault::NoSuchLcore(id.to_string()))?)
    }
}

impl FromStr for Lcore {
    type Err = CoresError;

    fn from_str(text: &str) -> Result<Self, CoresError> {
        check_length(text)?;
        let lcore = text.parse().ok().and_then(Self::new);
        Ok(lcore.ok_or_else(|| Fault::NoSuchLcore(text.to_owned()))?)
    }
}

impl fmt::Display for Lcore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A set of lcores. It displays as `0-3,6`.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Lcores(u128);

impl Lcores {
    /// Every lcore.
    pub const ALL: Self = Self(u128::MAX);
    /// No lcore.
    pub const EMPTY: Self = Self(0);

    /// The set that has lcore `n` if bit `n` is set.
    pub const fn from_bits(bits: u128) -> Self {
        Self(bits)
    }

    /// A mask with bit `n` set if the set has lcore `n`.
    pub const fn to_bits(self) -> u128 {
        self.0
    }

    /// Whether `lcore` is in the set.
    pub const fn contains(self, lcore: Lcore) -> bool {
        self.0 & (1 << lcore.0) != 0
    }

    /// The lowest lcore, or `None` if the set is empty.
    pub const fn first(self) -> Option<Lcore> {
        Lcore::new(self.0.trailing_zeros() as u8)
    }

    /// How many lcores are in the set.
    pub const fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    /// Whether the set has no lcore.
    pub const fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// The lcores, ascending.
    pub fn iter(self) -> impl Iterator<Item = Lcore> + Clone {
        let mut rest = self;
        iter::from_fn(move || {
            let lowest = rest.first()?;
            rest.0 &= rest.0 - 1;
            Some(lowest)
        })
    }
}

impl From<Lcore> for Lcores {
    fn from(lcore: Lcore) -> Self {
        Self(1 << lcore.0)
    }
}

impl FromIterator<Lcore> for Lcores {
    fn from_iter<I: IntoIterator<Item = Lcore>>(lcores: I) -> Self {
        Self(lcores.into_iter().fold(0, |bits, lcore| bits | Self::from(lcore).0))
    }
}

impl fmt::Display for Lcores {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&ranges(self.iter().map(|lcore| lcore.0.into())))
    }
}

impl fmt::Debug for Lcores {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Lcores({self})")
    }
}

/// Writes ascending numbers as `0-3,6`.
pub(super) fn ranges(numbers: impl Iterator<Item = usize>) -> String {
    let numbers = Vec::from_iter(numbers);
    let runs = numbers.chunk_by(|a, b| a + 1 == *b).map(|run| match run {
        [first, .., last] => format!("{first}-{last}"),
        _ => run[0].to_string(),
    });
    Vec::from_iter(runs).join(",")
}
