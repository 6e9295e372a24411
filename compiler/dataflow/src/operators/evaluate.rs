//! Runs a step's operations on its registers. A result enters the dictionary only if it leaves the
//! step in a row.

use smallvec::SmallVec;
use tidelog_lang::plan::{Operation, Register};
use tidelog_lang::{Comparison, Failure, Functor, Numeric, Value};

use super::FUEL;
use crate::job::{Control, Limit};
use crate::rows::word::EMPTY;
use crate::rows::{Dictionary, Number, Word};

pub(super) struct Machine<'a> {
    dictionary: &'a Dictionary,
    control: &'a Control,
    /// [`EMPTY`] stands for the result at the same place in `numbers` or, failing that, in `values`.
    registers: Vec<Word>,
    /// Each register's value, once it is known to be a number. A result may be any zero or NaN.
    numbers: Vec<Option<Number>>,
    values: Vec<Value>,
}

impl<'a> Machine<'a> {
    pub(super) fn new(
        dictionary: &'a Dictionary,
        control: &'a Control,
        registers: &[Word],
    ) -> Self {
        let numbers = vec![None; registers.len()];
        Self { dictionary, control, registers: registers.into(), numbers, values: Vec::new() }
    }

    /// Fills the registers from `first` on.
    #[inline(always)]
    pub(super) fn load(&mut self, first: Register, words: &[Word]) {
        let registers = self.registers[first..].iter_mut().zip(&mut self.numbers[first..]);
        registers
            .zip(words)
            .for_each(|((register, number), &word)| (*register, *number) = (word, None));
    }

    /// Calls `pass` each time that all of `operations` succeed.
    pub(super) fn run(&mut self, operations: &[Operation], pass: &mut dyn FnMut(&mut Self)) {
        for (index, operation) in operations.iter().enumerate() {
            if let Operation::Range(numeric, arguments, result) = operation {
                let values = numeric.range(&self.values(arguments)).into_iter().flatten();
                for value in values.enumerate().map_while(within_limits(self.control)) {
                    self.set(*result, value);
                    self.run(&operations[index + 1..], pass);
                }
                return;
            }
            if self.perform(operation).is_none() {
                return;
            }
        }
        pass(self);
    }

    #[inline(always)]
    pub(super) fn word(&mut self, at: Register) -> Word {
        if self.registers[at] == EMPTY {
            self.registers[at] = match self.numbers[at] {
                Some(number) => self.dictionary.encode_number(number.canonical()),
                None => self.dictionary.encode(&self.values[at]),
            };
        }
        self.registers[at]
    }

    #[inline(always)]
    fn set_number(&mut self, at: Register, number: Option<Number>) {
        (self.registers[at], self.numbers[at]) = (EMPTY, number);
    }

    fn set(&mut self, at: Register, value: Value) {
        let number = Number::of(&value);
        self.set_number(at, number);
        if number.is_none() {
            self.values.resize(self.registers.len(), Value::Nil);
            self.values[at] = value;
        }
    }

    fn value(&self, at: Register) -> Value {
        match self.registers[at] {
            EMPTY => self.numbers[at].map_or_else(|| self.values[at].clone(), Value::from),
            word => self.dictionary.decode(word),
        }
    }

    #[inline(always)]
    fn number(&mut self, at: Register) -> Option<Number> {
        if self.numbers[at].is_none() && self.registers[at] != EMPTY {
            self.numbers[at] = self.dictionary.number(self.registers[at]);
        }
        self.numbers[at]
    }

    fn values(&self, registers: &[Register]) -> SmallVec<[Value; 3]> {
        registers.iter().map(|&at| self.value(at)).collect()
    }

    #[inline(always)]
    fn perform(&mut self, operation: &Operation) -> Option<()> {
        match operation {
            &Operation::Compare(comparison, left, right) => {
                self.holds(comparison, left, right).then_some(())
            }
            Operation::Call(functor, arguments, result)
                if let number @ Some(_) = self.quickly(functor, arguments) =>
            {
                self.set_number(*result, number);
                Some(())
            }
            _ => self.perform_on_values(operation),
        }
    }

    #[inline(never)]
    fn perform_on_values(&mut self, operation: &Operation) -> Option<()> {
        let (result, value) = match operation {
            Operation::Differ(registers) => {
                let (left, right) = registers.split_at(registers.len() / 2);
                return left.iter().zip(right).any(|(&a, &b)| !self.is_same(a, b)).then_some(());
            }
            Operation::InRange(numeric, arguments, value) => {
                return self.in_range(*numeric, arguments, *value);
            }
            Operation::Unpack(branch, fields, whole) => {
                let Value::Record(record) = self.value(*whole) else { return None };
                let fits =
                    record.branch() == branch.as_deref() && record.fields().len() == fields.len();
                for (&at, field) in fields.iter().zip(fits.then_some(record.fields())?) {
                    self.set(at, field.clone());
                }
                return Some(());
            }
            Operation::Call(functor, arguments, result) => (result, self.call(functor, arguments)?),
            Operation::Pack(branch, fields, result) => {
                let record = Value::record(branch.clone(), self.values(fields).into_vec());
                (result, self.sized(record)?)
            }
            Operation::Fails(operation) => {
                let (result, Failure(message)) = self.failure(operation)?;
                (result, Value::string(&message))
            }
            Operation::Range(..) | Operation::Compare(..) | Operation::Series(..) => {
                unreachable!("the callers do these")
            }
        };
        self.set(*result, value);
        Some(())
    }

    #[inline]
    fn is_same(&mut self, left: Register, right: Register) -> bool {
        match (self.registers[left], self.registers[right]) {
            (EMPTY, _) | (_, EMPTY) => match (self.number(left), self.number(right)) {
                (Some(left), Some(right)) => left.canonical().bits() == right.canonical().bits(),
                _ => self.value(left) == self.value(right),
            },
            (left, right) => left == right,
        }
    }

    #[inline(always)]
    fn holds(&mut self, comparison: Comparison, left: Register, right: Register) -> bool {
        if matches!(comparison, Comparison::Equal | Comparison::Unequal) {
            return self.is_same(left, right) == (comparison == Comparison::Equal);
        }
        comparison.accepts(match (self.number(left), self.number(right)) {
            (Some(Number::Integer(left)), Some(Number::Integer(right))) => left.cmp(&right),
            (Some(Number::Float(left)), Some(Number::Float(right)))
                if let Some(order) = left.partial_cmp(&right) =>
            {
                order
            }
            _ => return comparison.holds(&self.value(left), &self.value(right)),
        })
    }

    /// The result of plain arithmetic on numbers of one kind, unless it may fail or wrap.
    #[inline(always)]
    fn quickly(&mut self, functor: &Functor, arguments: &[Register]) -> Option<Number> {
        use Numeric::{Any, Float, Signed, Unsigned};
        let (&left, &right) = match (arguments, functor) {
            ([left, right], _) => (left, right),
            ([only], Functor::Ord(_) | Functor::Convert(_) | Functor::Negate(_)) => (only, only),
            _ => return None,
        };
        Some(match (self.number(left)?, self.number(right)?) {
            (Number::Integer(left), Number::Integer(right)) => {
                let (numeric, result) = match *functor {
                    Functor::Add(numeric) => (numeric, left.checked_add(right)?),
                    Functor::Subtract(numeric) => (numeric, left.checked_sub(right)?),
                    Functor::Multiply(numeric) => (numeric, left.checked_mul(right)?),
                    Functor::Divide(numeric) => (numeric, left.checked_div(right)?),
                    Functor::Remainder(numeric) => (numeric, left.checked_rem(right)?),
                    Functor::Negate(numeric) => (numeric, left.checked_neg()?),
                    Functor::BitAnd(numeric) => (numeric, left & right),
                    Functor::BitOr(numeric) => (numeric, left | right),
                    Functor::Convert(numeric) => (numeric, left),
                    Functor::Ord(_) => (Signed, left),
                    Functor::Min => (Signed, left.min(right)),
                    Functor::Max => (Signed, left.max(right)),
                    _ => return None,
                };
                let fits = matches!(numeric, Signed | Any)
                    || numeric == Unsigned && left | right | result >= 0;
                fits.then_some(Number::Integer(result))?
            }
            (Number::Float(left), Number::Float(right)) => Number::Float(match functor {
                Functor::Add(Float | Any) => left + right,
                Functor::Subtract(Float | Any) => left - right,
                Functor::Multiply(Float | Any) => left * right,
                Functor::Divide(Float | Any) if right != 0.0 => left / right,
                _ => return None,
            }),
            _ => return None,
        })
    }

    fn call(&self, functor: &Functor, arguments: &[Register]) -> Option<Value> {
        let value = functor.apply(&self.values(arguments)).ok();
        if matches!(functor, Functor::Concatenate) { self.sized(value) } else { value }
    }

    /// A value that is missing only if it is too large, which stops the job.
    fn sized(&self, value: Option<Value>) -> Option<Value> {
        if value.is_none() {
            self.control.stop(Limit::Value);
        }
        // Large values can use up memory long before the operator yields.
        value.filter(|value| value.bytes() < 1 << 12 || self.control.may_go_on())
    }

    fn failure<'o>(&mut self, operation: &'o Operation) -> Option<(&'o Register, Failure)> {
        match operation {
            Operation::Series(operations, message) => {
                for operation in operations {
                    // One that gives no value has failed, or else is a filter.
                    if matches!(operation, Operation::Range(..) | Operation::InRange(..))
                        || self.perform(operation).is_none()
                    {
                        return Some((message, self.failure(operation)?.1));
                    }
                }
                None
            }
            Operation::Call(functor, arguments, result) => {
                Some((result, functor.apply(&self.values(arguments)).err()?))
            }
            Operation::Range(numeric, arguments, result)
            | Operation::InRange(numeric, arguments, result) => {
                Some((result, numeric.range(&self.values(arguments)).err()?))
            }
            _ => None,
        }
    }

    fn in_range(&self, numeric: Numeric, arguments: &[Register], value: Register) -> Option<()> {
        let (value, arguments) = (self.value(value), self.values(arguments));
        let found = match (&value, &arguments[..]) {
            (Value::Int(value), [Value::Int(start), Value::Int(end)]) if start <= end => {
                (start..end).contains(&value)
            }
            _ => numeric
                .range(&arguments)
                .ok()?
                .enumerate()
                .map_while(within_limits(self.control))
                .any(|other| other == value),
        };
        found.then_some(())
    }
}

/// Ends a long enumeration once the job is stopped.
fn within_limits(control: &Control) -> impl Fn((usize, Value)) -> Option<Value> {
    |(count, value)| (count % FUEL != FUEL - 1 || control.may_go_on()).then_some(value)
}
