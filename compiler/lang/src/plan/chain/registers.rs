//! Assigns a step's variables to registers, and turns conditions into operations on them.

use std::collections::HashMap;

use crate::plan::rule::{Condition, Operand, Test};
use crate::plan::steps::{Exit, Operation, Probe, Register, Step};
use crate::{Comparison, Value, Variable};

#[derive(Default)]
pub(super) struct Registers {
    count: usize,
    variables: HashMap<Variable, Register>,
    constants: Vec<(Register, Value)>,
    operations: Vec<Operation>,
}

impl Registers {
    /// Registers that start with `row`, whose constants and repeats are known to be right.
    pub(super) fn holding(row: &[Operand]) -> Self {
        let variables = row.iter().enumerate().filter_map(|(at, it)| Some((it.variable()?, at)));
        Self { count: row.len(), variables: variables.collect(), ..Self::default() }
    }

    pub(super) fn assign(&mut self, variable: Variable, register: Register) {
        self.variables.insert(variable, register);
    }

    /// Takes the next registers for values that must match `pattern`.
    pub(super) fn bind(&mut self, pattern: &[Option<Operand>]) {
        let registers = self.allocate(pattern.len());
        for (register, operand) in registers.into_iter().zip(pattern) {
            if let Some(operand) = operand {
                self.unify(operand, register);
            }
        }
    }

    fn allocate(&mut self, count: usize) -> Vec<Register> {
        self.count += count;
        (self.count - count..self.count).collect()
    }

    fn is_known(&self, operand: &Operand) -> bool {
        operand.variable().is_none_or(|it| self.variables.contains_key(&it))
    }

    fn unify(&mut self, operand: &Operand, register: Register) {
        match operand {
            Operand::Variable(variable) if !self.is_known(operand) => {
                self.assign(*variable, register)
            }
            _ => {
                let known = self.register(operand);
                self.operations.push(Operation::Compare(Comparison::Equal, register, known));
            }
        }
    }

    fn register(&mut self, operand: &Operand) -> Register {
        match operand {
            Operand::Variable(variable) => self.variables[variable],
            Operand::Constant(value) => {
                let register = self.allocate(1)[0];
                self.constants.push((register, value.clone()));
                register
            }
        }
    }

    /// The registers of operands that are all known.
    pub(super) fn locate(&mut self, operands: &[Operand]) -> Vec<Register> {
        operands.iter().map(|operand| self.register(operand)).collect()
    }

    /// Adds the operations of a condition that is ready.
    pub(super) fn evaluate(&mut self, condition: &Condition) {
        let Condition { test, operands } = condition;
        let operation = match test {
            Test::Compare(comparison) => Operation::Compare(
                *comparison,
                self.register(&operands[0]),
                self.register(&operands[1]),
            ),
            Test::Differ => Operation::Differ(self.locate(operands)),
            Test::Range(numeric) if self.is_known(&operands[0]) => Operation::InRange(
                *numeric,
                self.locate(&operands[1..]),
                self.register(&operands[0]),
            ),
            Test::Record(branch) if self.is_known(&operands[0]) => {
                let (whole, fields) =
                    (self.register(&operands[0]), self.allocate(operands.len() - 1));
                self.operations.push(Operation::Unpack(branch.clone(), fields.clone(), whole));
                operands[1..].iter().zip(fields).for_each(|(field, at)| self.unify(field, at));
                return;
            }
            Test::Fails(series) => {
                let inputs = self.locate(&operands[1..]).into_iter().enumerate().collect();
                let variables = std::mem::replace(&mut self.variables, inputs);
                let before = self.operations.len();
                series.iter().for_each(|condition| self.evaluate(condition));
                let (series, message) = (self.operations.split_off(before), self.allocate(1)[0]);
                self.variables = variables;
                self.operations
                    .push(Operation::Fails(Box::new(Operation::Series(series, message))));
                return self.unify(&operands[0], message);
            }
            _ => {
                let (arguments, result) = (self.locate(&operands[1..]), self.allocate(1)[0]);
                self.operations.push(computation(test, arguments, result));
                return self.unify(&operands[0], result);
            }
        };
        self.operations.push(operation);
    }

    pub(super) fn into_step(
        self,
        origin: usize,
        width: usize,
        probe: Option<Probe>,
        exits: Vec<Exit>,
    ) -> Step {
        let Self { count: registers, constants, operations, .. } = self;
        Step { origin, depth: 0, width, probe, registers, constants, operations, exits }
    }
}

fn computation(test: &Test, arguments: Vec<Register>, result: Register) -> Operation {
    match test {
        Test::Call(functor) => Operation::Call(functor.clone(), arguments, result),
        Test::Range(numeric) => Operation::Range(*numeric, arguments, result),
        Test::Record(branch) => Operation::Pack(branch.clone(), arguments, result),
        Test::Compare(_) | Test::Differ | Test::Fails(_) => unreachable!("it has no one result"),
    }
}
