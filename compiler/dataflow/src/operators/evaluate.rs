//! Runs a step's operations on its registers. Small integers never leave their words.

use smallvec::SmallVec;
use tidelog_lang::plan::{Operation, Register};
use tidelog_lang::{Comparison, Failure, Functor, Numeric, Value};

use super::FUEL;
use crate::node::{Control, Limit};
use crate::rows::word::{from_integer, integer};
use crate::rows::{Dictionary, Word};

pub(super) struct Machine<'a> {
    pub dictionary: &'a Dictionary,
    pub control: &'a Control,
    pub registers: SmallVec<[Word; 16]>,
}

impl Machine<'_> {
    /// Calls `pass` with the registers each time that all of `operations` succeed.
    pub(super) fn run(&mut self, operations: &[Operation], pass: &mut dyn FnMut(&[Word])) {
        for (index, operation) in operations.iter().enumerate() {
            if let Operation::Range(numeric, arguments, result) = operation {
                let values = numeric.range(&self.values(arguments)).into_iter().flatten();
                for value in values.enumerate().map_while(within_limits(self.control)) {
                    self.registers[*result] = self.dictionary.encode(&value);
                    self.run(&operations[index + 1..], pass);
                }
                return;
            }
            if self.perform(operation).is_none() {
                return;
            }
        }
        pass(&self.registers);
    }

    fn values(&self, registers: &[Register]) -> SmallVec<[Value; 3]> {
        registers.iter().map(|&at| self.dictionary.decode(self.registers[at])).collect()
    }

    #[inline]
    fn perform(&mut self, operation: &Operation) -> Option<()> {
        let (result, word) = match operation {
            &Operation::Compare(comparison, left, right) => {
                return self
                    .holds(comparison, self.registers[left], self.registers[right])
                    .then_some(());
            }
            Operation::Differ(registers) => {
                let (left, right) = registers.split_at(registers.len() / 2);
                return left
                    .iter()
                    .zip(right)
                    .any(|(&a, &b)| self.registers[a] != self.registers[b])
                    .then_some(());
            }
            Operation::InRange(numeric, arguments, value) => {
                return self.in_range(*numeric, arguments, *value);
            }
            Operation::Unpack(branch, fields, whole) => {
                let Value::Record(record) = self.dictionary.decode(self.registers[*whole]) else {
                    return None;
                };
                let fits =
                    record.branch() == branch.as_deref() && record.fields().len() == fields.len();
                for (&at, field) in fields.iter().zip(fits.then_some(record.fields())?) {
                    self.registers[at] = self.dictionary.encode(field);
                }
                return Some(());
            }
            Operation::Call(functor, arguments, result) => (
                result,
                self.quickly(functor, arguments).or_else(|| self.call(functor, arguments))?,
            ),
            Operation::Pack(branch, fields, result) => {
                let record = Value::record(branch.clone(), self.values(fields).into_vec());
                (result, self.sized(record)?)
            }
            Operation::Fails(operation) => {
                let (result, Failure(message)) = self.failure(operation)?;
                (result, self.dictionary.encode_str(&message))
            }
            Operation::Range(..) => unreachable!("`run` loops over a range"),
        };
        self.registers[*result] = word;
        Some(())
    }

    #[inline]
    fn holds(&self, comparison: Comparison, left: Word, right: Word) -> bool {
        let identity = matches!(comparison, Comparison::Equal | Comparison::Unequal);
        if identity || (integer(left).is_some() && integer(right).is_some()) {
            return comparison.accepts(left.cmp(&right));
        }
        comparison.holds(&self.dictionary.decode(left), &self.dictionary.decode(right))
    }

    /// The result of plain arithmetic, if it and its operands are small integers.
    #[inline]
    fn quickly(&self, functor: &Functor, arguments: &[Register]) -> Option<Word> {
        use Numeric::{Any, Signed};
        let &[left, right] = arguments else { return None };
        let (left, right) = (integer(self.registers[left])?, integer(self.registers[right])?);
        from_integer(match functor {
            Functor::Add(Signed | Any) => left + right,
            Functor::Subtract(Signed | Any) => left - right,
            Functor::Multiply(Signed | Any) => left.checked_mul(right)?,
            Functor::Divide(Signed | Any) => left.checked_div(right)?,
            Functor::Remainder(Signed | Any) => left.checked_rem(right)?,
            _ => return None,
        })
    }

    fn call(&self, functor: &Functor, arguments: &[Register]) -> Option<Word> {
        let value = functor.apply(&self.values(arguments)).ok();
        match functor {
            Functor::Concatenate => self.sized(value),
            _ => Some(self.dictionary.encode(&value?)),
        }
    }

    /// The word of a value that is missing only if it is too large, which stops the job.
    fn sized(&self, value: Option<Value>) -> Option<Word> {
        if value.is_none() {
            self.control.stop(Limit::Value);
        }
        // Large values can use up memory long before the operator yields.
        let value = value.filter(|it| it.bytes() < 1 << 12 || self.control.may_go_on())?;
        Some(self.dictionary.encode(&value))
    }

    fn failure<'a>(&self, operation: &'a Operation) -> Option<(&'a Register, Failure)> {
        match operation {
            Operation::Call(functor, arguments, result)
                if self.quickly(functor, arguments).is_none() =>
            {
                Some((result, functor.apply(&self.values(arguments)).err()?))
            }
            Operation::Range(numeric, arguments, result) => {
                Some((result, numeric.range(&self.values(arguments)).err()?))
            }
            _ => None,
        }
    }

    fn in_range(&self, numeric: Numeric, arguments: &[Register], value: Register) -> Option<()> {
        let (value, arguments) =
            (self.dictionary.decode(self.registers[value]), self.values(arguments));
        let found = match (&value, &arguments[..]) {
            (Value::Int(value), [Value::Int(start), Value::Int(end)]) if start <= end => {
                (start..end).contains(&value)
            }
            _ => numeric
                .range(&arguments)
                .ok()?
                .enumerate()
                .map_while(within_limits(self.control))
                .any(|it| it == value),
        };
        found.then_some(())
    }
}

/// Ends a long enumeration once the job is stopped.
fn within_limits(control: &Control) -> impl Fn((usize, Value)) -> Option<Value> {
    |(count, value)| (count % FUEL != FUEL - 1 || control.may_go_on()).then_some(value)
}
