//! The phases of a polyphase meter.

/// Where in a polyphase meter a reading is taken. Phases count from 0.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Phase {
    /// The only one, or the total.
    #[default]
    Whole,
    One(usize),
    /// From this phase to the next.
    Between(usize),
}

impl Phase {
    /// Reads a lower-case word such as `1`, `b`, `l3`, `an` or `ab`.
    pub fn parse(word: &str) -> Option<Self> {
        Some(match word.trim_start_matches("phase").trim().trim_start_matches('l').trim_end_matches('n') {
            "1" | "a" => Self::One(0),
            "2" | "b" => Self::One(1),
            "3" | "c" => Self::One(2),
            "12" | "ab" | "21" | "ba" => Self::Between(0),
            "23" | "bc" | "32" | "cb" => Self::Between(1),
            "31" | "ca" | "13" | "ac" => Self::Between(2),
            _ => return None,
        })
    }

    pub fn index(self) -> Option<usize> {
        match self {
            Self::Whole => None,
            Self::One(k) | Self::Between(k) => Some(k),
        }
    }

    /// What follows the meter's id in the name of this part of it.
    pub fn suffix(self) -> String {
        match self {
            Self::Whole => String::new(),
            Self::One(k) => format!(".{}", k + 1),
            Self::Between(k) => format!(".{}.{}", k + 1, (k + 1) % 3 + 1),
        }
    }
}
