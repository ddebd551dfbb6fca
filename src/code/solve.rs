//! Solves small systems of checks, giving the sums that compute their unknown rows.
//!
//! This is sparse Gaussian elimination with a symbolic right-hand side. The sums are the two triangular
//! factors and not the inverse, which would be dense: the known part of a check is added up once, and a row
//! that has been found is an operand for the next.

use std::collections::BTreeMap;
use std::mem;

use super::RowId;
use super::construction::Check;
use super::field::Gf;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operand {
    Input(RowId),
    /// The result of an earlier sum, by its position in the list.
    Sum(usize),
}

pub type Terms = Vec<(Operand, Gf)>;

pub struct Sum {
    pub terms: Terms,
    /// Which of the plan's outputs this is, if it is not a temporary.
    pub output: Option<usize>,
}

/// Sums in the order of their evaluation. Each is an output, or an operand of a later one.
#[derive(Default)]
pub struct Sums(pub Vec<Sum>);

impl Sums {
    /// The rows that are read, sorted and distinct.
    pub fn inputs(&self) -> Vec<RowId> {
        let terms = self.0.iter().flat_map(|sum| &sum.terms);
        let mut rows: Vec<RowId> = terms
            .filter_map(|&(operand, _)| if let Operand::Input(row) = operand { Some(row) } else { None })
            .collect();
        rows.sort_unstable();
        rows.dedup();
        rows
    }

    /// Appends the sums that solve `checks` for their rows in `unknown_shards`, which must have exactly one
    /// solution. `outputs_of` says which outputs each such row is; what leads to none is left out.
    pub fn solve(
        &mut self,
        checks: Vec<Check>,
        unknown_shards: &[usize],
        mut outputs_of: impl FnMut(RowId) -> Vec<usize>,
    ) {
        let (mut sums, solutions) = System::new(checks, unknown_shards).solve();
        for (row, position) in solutions {
            let mut outputs = outputs_of(row).into_iter();
            sums[position].output = outputs.next();
            let copy = |output| Sum { terms: vec![(Operand::Sum(position), Gf::ONE)], output: Some(output) };
            sums.extend(outputs.map(copy));
        }
        let outputs: Vec<usize> = (0..sums.len()).filter(|&i| sums[i].output.is_some()).collect();
        match outputs[..] {
            [only] if sums.len() > 1 => self.0.push(expand(&sums[..=only])),
            _ => self.append_needed(sums),
        }
    }

    /// Appends the outputs among `sums`, and whatever they depend on.
    fn append_needed(&mut self, sums: Vec<Sum>) {
        let mut needed: Vec<bool> = sums.iter().map(|sum| sum.output.is_some()).collect();
        for (position, sum) in sums.iter().enumerate().rev() {
            for &(operand, _) in &sum.terms {
                if let Operand::Sum(earlier) = operand {
                    needed[earlier] |= needed[position];
                }
            }
        }
        let mut new_positions = Vec::with_capacity(sums.len());
        for (mut sum, needed) in sums.into_iter().zip(needed) {
            new_positions.push(self.0.len());
            if needed {
                for (operand, _) in &mut sum.terms {
                    if let Operand::Sum(earlier) = operand {
                        *earlier = new_positions[*earlier];
                    }
                }
                self.0.push(sum);
            }
        }
    }
}

/// The last of `sums` in terms of inputs alone. A lone output has nothing to share temporaries with, and
/// inputs that cancel need not be read.
fn expand(sums: &[Sum]) -> Sum {
    let last = sums.len() - 1;
    let mut weights = vec![Gf::ZERO; sums.len()];
    weights[last] = Gf::ONE;
    let mut inputs = BTreeMap::new();
    for (position, sum) in sums.iter().enumerate().rev() {
        let weight = weights[position];
        for &(operand, coefficient) in &sum.terms {
            match operand {
                Operand::Input(row) => *inputs.entry(row).or_insert(Gf::ZERO) += weight * coefficient,
                Operand::Sum(earlier) => weights[earlier] += weight * coefficient,
            }
        }
    }
    let terms = inputs.into_iter().filter(|&(_, c)| c != Gf::ZERO).map(|(row, c)| (Operand::Input(row), c));
    Sum { terms: terms.collect(), output: sums[last].output }
}

/// `Σ unknown[i] · (unknown row i) + Σ known = 0`.
struct Equation {
    unknown: Vec<Gf>,
    /// How many of `unknown` are not zero.
    unknown_count: usize,
    known: Terms,
}

impl Equation {
    fn unknown_terms(&self) -> impl Iterator<Item = (usize, Gf)> {
        self.unknown.iter().copied().enumerate().filter(|&(_, coefficient)| coefficient != Gf::ZERO)
    }
}

struct System {
    unknown_rows: Vec<RowId>,
    /// The equations that have not yet been a pivot.
    equations: Vec<Equation>,
    /// How many of `equations` have each unknown.
    occurrences: Vec<usize>,
    sums: Vec<Sum>,
    /// The sum that gives each unknown, once there is one.
    solutions: Vec<Option<usize>>,
}

impl System {
    fn new(checks: Vec<Check>, unknown_shards: &[usize]) -> System {
        let rows = checks.iter().flatten().map(|&(row, _)| row);
        let mut unknown_rows: Vec<RowId> = rows.filter(|row| unknown_shards.contains(&row.shard)).collect();
        unknown_rows.sort_unstable();
        unknown_rows.dedup();
        let size = unknown_rows.len();
        assert_eq!(size, checks.len(), "a group has one check for each unknown row");

        let mut occurrences = vec![0; size];
        let equation = |check: Check| {
            let known = Vec::with_capacity(check.len());
            let mut equation = Equation { unknown: vec![Gf::ZERO; size], unknown_count: 0, known };
            for (row, coefficient) in check {
                if let Ok(unknown) = unknown_rows.binary_search(&row) {
                    equation.unknown[unknown] = coefficient;
                    equation.unknown_count += 1;
                    occurrences[unknown] += 1;
                } else {
                    equation.known.push((Operand::Input(row), coefficient));
                }
            }
            equation
        };
        let equations = checks.into_iter().map(equation).collect();
        System { unknown_rows, equations, occurrences, sums: Vec::new(), solutions: vec![None; size] }
    }

    /// The sums, and which of them gives each unknown row.
    fn solve(mut self) -> (Vec<Sum>, Vec<(RowId, usize)>) {
        let mut deferred = Vec::new();
        while !self.equations.is_empty() {
            let (position, unknown) = self.choose_pivot().expect("any k shards determine the rest");
            let mut pivot = self.equations.remove(position);
            pivot.unknown_terms().for_each(|(other, _)| self.occurrences[other] -= 1);
            if pivot.unknown_count == 1 {
                self.evaluate(pivot, unknown);
                self.substitute(unknown);
            } else {
                self.eliminate(&mut pivot, unknown);
                deferred.push((pivot, unknown));
            }
        }
        for (pivot, unknown) in deferred.into_iter().rev() {
            self.evaluate(pivot, unknown);
        }
        let solutions =
            self.unknown_rows.iter().enumerate().map(|(i, &row)| (row, self.solution(i))).collect();
        (self.sums, solutions)
    }

    /// An equation and one of its unknowns, chosen so that elimination adds few terms to the others.
    fn choose_pivot(&self) -> Option<(usize, usize)> {
        let equations = || self.equations.iter().enumerate();
        let (position, shortest) = equations().min_by_key(|(_, equation)| equation.unknown_count)?;
        let (rarest, _) = shortest.unknown_terms().min_by_key(|&(unknown, _)| self.occurrences[unknown])?;
        if shortest.unknown_count == 1 {
            return Some((position, rarest));
        }
        let by_equation = (position, rarest);

        let remaining = (0..self.occurrences.len()).filter(|&unknown| self.occurrences[unknown] > 0);
        let rarest = remaining.min_by_key(|&unknown| self.occurrences[unknown])?;
        let holders = equations().filter(|(_, equation)| equation.unknown[rarest] != Gf::ZERO);
        let by_unknown = (holders.min_by_key(|(_, equation)| equation.unknown_count)?.0, rarest);

        [by_equation, by_unknown].into_iter().min_by_key(|&(position, unknown)| {
            (self.equations[position].unknown_count - 1) * (self.occurrences[unknown] - 1)
        })
    }

    /// Adds the sum that gives `unknown`, from an equation whose other unknowns have all been found.
    fn evaluate(&mut self, mut equation: Equation, unknown: usize) {
        let scale = -mem::replace(&mut equation.unknown[unknown], Gf::ZERO).inverse();
        let found = equation.unknown_terms().map(|(other, c)| (Operand::Sum(self.solution(other)), c));
        let terms = equation.known.iter().copied().chain(found).map(|(operand, c)| (operand, c * scale));
        let terms = terms.collect();
        self.solutions[unknown] = Some(self.push(terms));
    }

    /// Makes an unknown that has been found a known term of the remaining equations.
    fn substitute(&mut self, unknown: usize) {
        let operand = Operand::Sum(self.solution(unknown));
        for equation in &mut self.equations {
            let coefficient = mem::replace(&mut equation.unknown[unknown], Gf::ZERO);
            if coefficient != Gf::ZERO {
                equation.unknown_count -= 1;
                equation.known.push((operand, coefficient));
            }
        }
        self.occurrences[unknown] = 0;
    }

    /// Removes `unknown` from the remaining equations by adding multiples of `pivot` to them.
    fn eliminate(&mut self, pivot: &mut Equation, unknown: usize) {
        if self.occurrences[unknown] == 0 {
            return;
        }
        if pivot.known.len() > 1 {
            let syndrome = self.push(mem::take(&mut pivot.known));
            pivot.known.push((Operand::Sum(syndrome), Gf::ONE));
        }
        let scale = -pivot.unknown[unknown].inverse();
        let pivot_terms: Vec<(usize, Gf)> = pivot.unknown_terms().collect();
        for equation in self.equations.iter_mut().filter(|equation| equation.unknown[unknown] != Gf::ZERO) {
            let factor = equation.unknown[unknown] * scale;
            equation.known.extend(pivot.known.iter().map(|&(operand, c)| (operand, c * factor)));
            for &(other, coefficient) in &pivot_terms {
                let entry = &mut equation.unknown[other];
                let was_present = usize::from(*entry != Gf::ZERO);
                *entry += coefficient * factor;
                let is_present = usize::from(*entry != Gf::ZERO);
                equation.unknown_count = equation.unknown_count + is_present - was_present;
                self.occurrences[other] = self.occurrences[other] + is_present - was_present;
            }
        }
    }

    fn push(&mut self, terms: Terms) -> usize {
        self.sums.push(Sum { terms, output: None });
        self.sums.len() - 1
    }

    fn solution(&self, unknown: usize) -> usize {
        self.solutions[unknown].expect("unknowns are found before they are used")
    }
}
