//! MATPOWER cases (format version 2) to a [`Circuit`].
//!
//! A case is one phase of a balanced system: volts are to neutral, and powers a third of the case's.

mod arithmetic;
mod syntax;

use std::collections::BTreeMap;

use compact_str::format_compact;
use smallvec::smallvec;

use crate::base::error::{Diagnostic, Location, Result};
use crate::base::linalg::{C, J, SQRT3, Square, ZERO};
use crate::grid::circuit::{Branch, BranchModel, Circuit, Connection, Device, HeldNode, Law, Port, Position};
use syntax::{Fields, Row};

/// VA in one phase for each MVA of the case.
const VA_PER_MVA: f64 = 1e6 / 3.0;

const MAX_BYTES: usize = 64 << 20;

struct Case<'a> {
    file: &'a str,
    text: &'a str,
    fields: Fields<'a>,
}

/// A bus of the case while its generators are gathered.
struct Bus {
    node: usize,
    kind: u8,
    generation: Option<C>,
}

impl<'a> Case<'a> {
    fn at(&self, rest: &str, diagnostic: Diagnostic) -> Diagnostic {
        diagnostic.at(Location::within(self.file, self.text, self.text.len() - rest.len()..self.text.len()))
    }

    fn fail<T>(&self, rest: &str, message: String) -> Result<T> {
        Err(self.at(rest, Diagnostic::error(message)).into())
    }

    /// A matrix whose rows are equally long, with finite numbers in the columns that are `used`.
    fn table(&self, field: &str, used: &[usize]) -> Result<&[Row<'a>]> {
        let Some(rows) = self.fields.get(field) else {
            return self.fail(self.text, format!("the case has no `mpc.{field}`"));
        };
        for (place, row) in rows {
            if row.len() != rows[0].1.len() {
                return self.fail(
                    place,
                    format!(
                        "this row of `{field}` has {} columns, and the first has {}",
                        row.len(),
                        rows[0].1.len()
                    ),
                );
            }
            if let Some(column) =
                used.iter().find(|&&column| !row.get(column).is_some_and(|x| x.abs() < 1e100))
            {
                return self.fail(
                    place,
                    format!("column {} of `{field}` is missing or not a finite number", column + 1),
                );
            }
        }
        Ok(rows)
    }

    fn bus<'b>(&self, buses: &'b mut BTreeMap<u64, Bus>, place: &str, number: f64) -> Result<&'b mut Bus> {
        match buses.get_mut(&(number as u64)).filter(|_| number.fract() == 0.0 && number > 0.0) {
            Some(bus) => Ok(bus),
            None => self.fail(place, format!("bus {number} is not in `mpc.bus`")),
        }
    }

    /// MATPOWER 8 may hold an unbalanced network beside the balanced one, which would change its solution.
    fn refuse_three_phase_parts(&self) -> Result<()> {
        let is_three_phase = |field: &str| field.ends_with("3p") || field == "buslink";
        let mut parts = self.fields.iter().filter(|(field, _)| is_three_phase(field));
        let Some((field, (place, _))) = parts.find_map(|(field, rows)| Some((field, rows.first()?))) else {
            return Ok(());
        };
        let refusal = Diagnostic::error(format!(
            "`mpc.{field}` is part of a three-phase network, which is not supported"
        ));
        Err(self.at(place, refusal.advise("give an unbalanced feeder as an OpenDSS script")).into())
    }

    fn read_buses(&self, circuit: &mut Circuit) -> Result<BTreeMap<u64, Bus>> {
        let mut buses = BTreeMap::new();
        for (place, row) in self.table("bus", &[0, 1, 2, 3, 4, 5, 7, 8, 9])? {
            let (number, kind) = (row[0] as u64, row[1] as u8);
            if number == 0 || number as f64 != row[0] || !(1..=4).contains(&kind) || f64::from(kind) != row[1]
            {
                return self
                    .fail(place, "a bus needs a positive whole number, and a type from 1 to 4".into());
            }
            let bus = circuit.topology.bus(&number.to_string());
            let node = circuit.topology.node(bus, 1);
            if buses.insert(number, Bus { node, kind, generation: None }).is_some() {
                return self.fail(place, format!("bus {number} is listed twice"));
            }
            // Some cases give no base voltage; per-unit results do not depend on it.
            let volts = if row[9] > 1e-6 { row[9] } else { 1.0 } * 1e3 / SQRT3;
            circuit.topology.buses[bus].base_volts = volts;
            circuit
                .start
                .push(C::from_polar(volts * if row[7] > 0.0 { row[7] } else { 1.0 }, row[8].to_radians()));
            add_device(circuit, "load", node, C::new(row[2], row[3]));
            if (row[4], row[5]) != (0.0, 0.0) {
                let admittance = Square::diagonal(1, C::new(row[4], row[5]) * VA_PER_MVA / (volts * volts));
                add_branch(circuit, format_compact!("shunt.{number}"), &[node], admittance);
            }
        }
        Ok(buses)
    }

    /// A pi section behind an ideal transformer of ratio `t`: `[(y + jb/2) / |t|^2, -y / conj(t); -y / t, y + jb/2]`.
    fn read_branches(
        &self,
        circuit: &mut Circuit,
        buses: &mut BTreeMap<u64, Bus>,
        base_mva: f64,
    ) -> Result<()> {
        for (index, (place, row)) in self.table("branch", &[0, 1, 2, 3, 4, 8, 9, 10])?.iter().enumerate() {
            let [from, to] =
                [row[0], row[1]].map(|number| self.bus(buses, place, number).map(|bus| (bus.node, bus.kind)));
            let (from, to) = (from?, to?);
            if row[10] == 0.0 || from.1 == 4 || to.1 == 4 {
                continue;
            }
            let (y, ratio) = (
                C::new(row[2], row[3]).inv(),
                C::from_polar(if row[8] == 0.0 { 1.0 } else { row[8] }, row[9].to_radians()),
            );
            let own = y + J * row[4] / 2.0;
            let per_unit = [[own / ratio.norm_sqr(), -y / ratio.conj()], [-y / ratio, own]];
            let volts = [from.0, to.0].map(|node| circuit.topology.bus_of(node).base_volts);
            let admittance =
                Square::from_fn(2, |i, k| per_unit[i][k] * base_mva * VA_PER_MVA / (volts[i] * volts[k]));
            if !admittance.is_finite() {
                return self.fail(
                    place,
                    format!("the branch from bus {} to bus {} has no impedance", row[0], row[1]),
                );
            }
            add_branch(circuit, format_compact!("branch.{}", index + 1), &[from.0, to.0], admittance);
        }
        Ok(())
    }

    /// A bus holds its voltage only if a generator on it is in service; the last one's setting counts.
    fn read_generators(&self, circuit: &mut Circuit, buses: &mut BTreeMap<u64, Bus>) -> Result<()> {
        for (place, row) in self.table("gen", &[0, 1, 2, 5, 7])? {
            let bus = self.bus(buses, place, row[0])?;
            if row[7] > 0.0 && bus.kind != 4 {
                *bus.generation.get_or_insert(ZERO) += C::new(row[1], row[2]);
                if bus.kind > 1 && row[5] <= 0.0 {
                    return self.fail(
                        place,
                        format!("the generator at bus {} holds a voltage of {}", row[0], row[5]),
                    );
                } else if bus.kind > 1 {
                    circuit.start[bus.node] = C::from_polar(
                        row[5] * circuit.topology.bus_of(bus.node).base_volts,
                        circuit.start[bus.node].arg(),
                    );
                }
            }
        }

        let mut generating: Vec<&Bus> = buses.values().filter(|bus| bus.generation.is_some()).collect();
        generating.sort_by_key(|bus| bus.node);
        let slack_kind = generating.iter().map(|bus| bus.kind).max().filter(|&kind| kind > 1);
        let Some(slack_kind) = slack_kind else {
            return self.fail(self.text, "no slack or PV bus has a generator in service".into());
        };

        for bus in generating {
            // With no slack bus, the first PV bus becomes it.
            let (slack, (volts, angle)) = (
                bus.kind == 3 || (bus.kind == slack_kind && circuit.held.is_empty()),
                circuit.start[bus.node].to_polar(),
            );
            circuit.held.extend((bus.kind > 1).then_some(HeldNode {
                node: bus.node,
                volts,
                angle: slack.then_some(angle),
            }));
            if !slack {
                add_device(circuit, "generator", bus.node, -bus.generation.unwrap_or_default());
            }
        }
        Ok(())
    }
}

fn add_branch(circuit: &mut Circuit, name: compact_str::CompactString, nodes: &[usize], admittance: Square) {
    let model = BranchModel::Fixed { admittance, shunt: nodes.len() == 1 };
    let connection = Connection { nodes: nodes.into(), terminals: nodes.len(), phases: 1 };
    circuit.add_branch(Branch { name, connection, model }, Position::default());
}

fn add_device(circuit: &mut Circuit, class: &str, node: usize, mva: C) {
    let (bus, generates) = (circuit.topology.bus_of(node), class == "generator");
    if mva != ZERO || generates {
        let (name, volts, ports) =
            (format_compact!("{class}.{}", bus.name), bus.base_volts, smallvec![Port::to_ground(node)]);
        let (power, law) = (mva * VA_PER_MVA, Law::constant_power());
        circuit.devices.push(Device {
            name,
            generates,
            ports,
            power,
            volts,
            law,
            coupling: None,
            hold: None,
            shape: None,
        });
    }
}

/// A case read from its text.
pub(crate) struct Imported {
    pub circuit: Circuit,
    pub warnings: Vec<Diagnostic>,
    /// The area number of each bus.
    pub areas: Vec<f64>,
}

pub(crate) fn read(file: &str, text: &str) -> Result<Imported> {
    if text.len() > MAX_BYTES {
        return Err(Diagnostic::error(format!(
            "{file} passes the limit of {} MiB for a case",
            MAX_BYTES >> 20
        ))
        .into());
    }
    let text = &syntax::without_block_comments(text);
    let mut case = Case { file, text, fields: Fields::new() };
    let (name, fields) = syntax::case(text).map_err(|rest| {
        let refusal = Diagnostic::error("this MATLAB code is not understood, and it might change the data");
        case.at(rest, refusal.advise("only tables, index constants and arithmetic on numbers and columns are read. In MATPOWER, `savecase('plain.m', loadcase(name))` writes a plain case"))
    })?;
    case.fields = fields;
    case.refuse_three_phase_parts()?;
    let base_mva = match case.table("baseMVA", &[0])? {
        [(_, row)] if row.len() == 1 && row[0] > 0.0 => row[0],
        _ => return case.fail(text, "`mpc.baseMVA` must be one number above zero".into()),
    };
    let mut circuit = Circuit { name: name.into(), ..Circuit::default() };
    let mut buses = case.read_buses(&mut circuit)?;
    case.read_branches(&mut circuit, &mut buses, base_mva)?;
    case.read_generators(&mut circuit, &mut buses)?;
    let carries = |(_, row): &&Row<'_>| row.len() > 3 && row[2] > 0.0 && row[3] != 0.0;
    let link = case.fields.get("dcline").and_then(|rows| rows.iter().find(carries));
    let left_out =
        Diagnostic::warning("DC lines are left out, as MATPOWER does unless `toggle_dcline` is on");
    let warnings = link.map(|(place, _)| case.at(place, left_out)).into_iter().collect();
    Ok(Imported { circuit, warnings, areas: case.table("bus", &[])?.iter().map(|(_, row)| row[6]).collect() })
}
