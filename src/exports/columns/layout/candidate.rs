//! One column of a table: the role that its title suggests, and what its first cells show.

use crate::exports::Decimal;
use crate::exports::cells::number::split_suffix;
use crate::exports::cells::quality;
use crate::exports::cells::sheet::{Row, UNSAVED_FORMULA, plain, text};
use crate::exports::columns::channels;
use crate::exports::columns::role::{Describes, Role};
use crate::exports::titles::measure::Quantity;
use crate::exports::titles::obis::is_scaled_unit;

/// The different cells of a column that show what kind it is.
pub(super) const SAMPLED_CELLS: usize = 16;

/// One column, while its part is worked out.
pub(super) struct Candidate {
    /// As written.
    pub shown: String,
    /// The same, or the meaning that the user gives it.
    pub title: String,
    pub is_stated: bool,
    pub role: Role,
    /// Its different cells in the first rows.
    pub cells: Vec<String>,
    /// It has been given a part.
    pub is_taken: bool,
}

impl Candidate {
    pub fn has_numbers(&self) -> bool {
        self.cells.iter().any(|cell| {
            let (digits, _) = split_suffix(cell);
            !digits.is_empty()
                && Decimal::Point
                    .parse(digits.as_bytes())
                    .or(Decimal::Comma.parse(digits.as_bytes()))
                    .is_ok_and(|x| !x.is_nan())
        })
    }

    pub fn has_only_text(&self) -> bool {
        !self.has_numbers()
            && self
                .cells
                .iter()
                .any(|cell| cell != UNSAVED_FORMULA && Decimal::Point.parse(cell.as_bytes()).is_err())
    }

    pub fn has_fractions(&self) -> bool {
        self.has_numbers() && self.cells.iter().any(|cell| cell.contains(['.', ',']))
    }

    pub fn quantity(&self) -> Option<Quantity> {
        match &self.role {
            Role::Reading(measure) if !measure.is_vague && !self.is_taken => Some(measure.quantity()),
            _ => None,
        }
    }

    /// Corrects the role that its title suggests by what its cells hold.
    pub fn check_role(&mut self) {
        let is_unitless =
            matches!(&self.role, Role::Reading(measure) if measure.unit.scale.is_none() || measure.is_vague);
        let is_numeric_quantity = plain(&self.title) == "quantity" && self.has_fractions();
        self.role = match self.role {
            _ if self.is_stated => return,
            Role::Descriptor(_) if is_numeric_quantity => Role::Value,
            Role::Descriptor(Describes::Unit)
                if self.cells.iter().any(|cell| is_scaled_unit(cell))
                    && self
                        .cells
                        .iter()
                        .all(|cell| is_scaled_unit(cell) || !cell.contains(char::is_numeric)) =>
            {
                return;
            }
            Role::Descriptor(Describes::Direction | Describes::Sense | Describes::Unit)
                if self.has_fractions() =>
            {
                Role::Electrical
            }
            Role::Value if self.has_only_text() => Role::Other,
            Role::Ratio(_)
                if self.has_only_text() && !self.cells.iter().any(|cell| cell.contains(char::is_numeric)) =>
            {
                Role::Other
            }
            Role::Quality if self.cells.len() == SAMPLED_CELLS && self.has_fractions() => Role::Other,
            Role::Reading(_) if is_unitless && self.has_only_text() => Role::Other,
            _ => self.role.clone(),
        };

        if matches!(self.role, Role::Other | Role::Electrical | Role::Descriptor(Describes::Channel)) {
            if quality::are_flags(&self.cells) {
                self.role = Role::Quality;
            } else if let Some(describes) = channels::described_by(&self.cells) {
                self.role = Role::Descriptor(describes);
            }
        }
    }
}

pub(super) fn different_cells(sample: &[&Row], column: usize) -> Vec<String> {
    let mut cells: Vec<&[u8]> = Vec::new();
    for cell in sample.iter().map(|row| row.cell(column)).filter(|cell| !cell.is_empty()) {
        if cells.len() == SAMPLED_CELLS {
            break;
        } else if !cells.contains(&cell) {
            cells.push(cell);
        }
    }
    cells.into_iter().map(text).collect()
}
