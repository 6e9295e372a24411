//! Calls a C function whose parameters are known only at run time.
//!
//! On x86-64 and AArch64 outside Windows, integers and floats go to registers of their own, each in order, and a
//! function ignores those that it has no parameter for. So one signature with enough of both fits every functor.
//! libffi would serve other machines too, but building it takes more than a C compiler.

use std::collections::HashMap;
use std::ffi::{CStr, CString, c_char, c_void};
use std::sync::{Arc, LazyLock, PoisonError, RwLock};

use tidelog_lang::{External, Failure, Function, Type, Value};

const IS_SUPPORTED: bool = cfg!(all(unix, any(target_arch = "x86_64", target_arch = "aarch64")));
/// Those past the registers take eight bytes of the stack each, except on Apple's processors.
const INTEGERS: usize =
    if cfg!(all(target_vendor = "apple", target_arch = "aarch64")) { 8 } else { 16 };
const FLOATS: usize = 8;

#[rustfmt::skip]
type Signature<T> = unsafe extern "C" fn(
    f64, f64, f64, f64, f64, f64, f64, f64,
    u64, u64, u64, u64, u64, u64, u64, u64, u64, u64, u64, u64, u64, u64, u64, u64,
) -> T;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub(super) enum Bits {
    #[value(name = "32")]
    Narrow,
    #[value(name = "64")]
    Wide,
}

struct Callee {
    name: String,
    parameters: Vec<Type>,
    result: Type,
    address: usize,
    bits: Bits,
}

#[derive(Default)]
struct Arguments {
    integers: Vec<u64>,
    floats: Vec<f64>,
}

/// `address` is that of a function with the declared signature, and stays so.
pub(super) fn function(
    functor: &External,
    address: *const c_void,
    bits: Bits,
) -> Result<Function, String> {
    let (name, parameters, result) =
        (functor.name.clone(), functor.parameters.clone(), functor.result);
    let floats = parameters.iter().filter(|&&kind| kind == Type::Float).count();
    if !IS_SUPPORTED {
        Err(format!("`@{name}` cannot be called on this kind of machine"))
    } else if parameters.iter().chain([&result]).any(|kind| matches!(kind, Type::Defined(_))) {
        Err(format!(
            "`@{name}` is declared with a record, and a C function takes only numbers and symbols"
        ))
    } else if floats > FLOATS || parameters.len() - floats > INTEGERS {
        Err(format!(
            "`@{name}` takes more than {FLOATS} floats, or more than {INTEGERS} other arguments"
        ))
    } else {
        let callee = Callee { name, parameters, result, address: address as usize, bits };
        Ok(Arc::new(move |values| callee.call(values)))
    }
}

/// In Soufflé a symbol has one address for good, and libraries keep and compare those addresses.
fn interned(text: &str) -> Option<&'static CStr> {
    static TEXTS: LazyLock<RwLock<HashMap<&str, &CStr>>> = LazyLock::new(RwLock::default);
    if let Some(known) = TEXTS.read().unwrap_or_else(PoisonError::into_inner).get(text) {
        return Some(known);
    }
    let new: &CStr = Box::leak(CString::new(text).ok()?.into_boxed_c_str());
    let mut texts = TEXTS.write().unwrap_or_else(PoisonError::into_inner);
    Some(texts.entry(new.to_str().ok()?).or_insert(new))
}

impl Callee {
    fn call(&self, values: &[Value]) -> Result<Value, Failure> {
        let mut arguments = Arguments::default();
        for (&kind, value) in self.parameters.iter().zip(values) {
            self.pass(kind, value, &mut arguments)?;
        }
        let is_narrow = self.bits == Bits::Narrow;
        Ok(match self.result {
            Type::Float if is_narrow => Value::float(self.invoke::<f32>(&arguments).into()),
            Type::Float => Value::float(self.invoke::<f64>(&arguments)),
            Type::Number if is_narrow => Value::Int(self.invoke::<i32>(&arguments).into()),
            Type::Number => Value::Int(self.invoke::<i64>(&arguments)),
            Type::Unsigned if is_narrow => Value::Int(self.invoke::<u32>(&arguments).into()),
            Type::Unsigned => Value::unsigned(self.invoke::<u64>(&arguments)),
            _ => self.read(self.invoke::<*const c_char>(&arguments))?,
        })
    }

    fn pass(&self, kind: Type, value: &Value, arguments: &mut Arguments) -> Result<(), Failure> {
        let refuse =
            |why| Failure(format!("`@{}` cannot take {}: {why}", self.name, value.abridged()));
        let is_narrow = self.bits == Bits::Narrow;
        match (kind, value, value.as_integer()) {
            (Type::Number | Type::Unsigned, _, Some(integer)) => {
                let fits = if kind == Type::Number {
                    i32::try_from(integer).is_ok()
                } else {
                    u32::try_from(integer).is_ok()
                };
                if is_narrow && !fits {
                    return Err(refuse("it has over 32 bits, and --functor-bits is not 64"));
                }
                arguments.integers.push(integer as u64);
            }
            // A `float` is the lower half of its register.
            (Type::Float, Value::Float(number), _) if is_narrow => {
                arguments.floats.push(f64::from_bits((number.get() as f32).to_bits().into()));
            }
            (Type::Float, Value::Float(number), _) => arguments.floats.push(number.get()),
            (Type::Symbol, Value::Str(text), _) => {
                let text = interned(text).ok_or_else(|| refuse("it holds a zero byte"))?;
                arguments.integers.push(text.as_ptr() as u64);
            }
            _ => return Err(refuse("it is of another type")),
        }
        Ok(())
    }

    fn invoke<T>(&self, arguments: &Arguments) -> T {
        let f = |at: usize| arguments.floats.get(at).copied().unwrap_or(0.0);
        let i = |at: usize| arguments.integers.get(at).copied().unwrap_or(0);
        // SAFETY: see the module's comment. That the declaration is true to the function is the user's word.
        #[rustfmt::skip]
        let result = unsafe {
            std::mem::transmute::<usize, Signature<T>>(self.address)(
                f(0), f(1), f(2), f(3), f(4), f(5), f(6), f(7),
                i(0), i(1), i(2), i(3), i(4), i(5), i(6), i(7),
                i(8), i(9), i(10), i(11), i(12), i(13), i(14), i(15),
            )
        };
        result
    }

    /// Copies a result, which may be one of the arguments or the function's own buffer.
    fn read(&self, text: *const c_char) -> Result<Value, Failure> {
        if text.is_null() {
            return Err(Failure(format!("`@{}` gave a null pointer", self.name)));
        }
        // SAFETY: a functor that is declared to give a symbol gives a C string.
        let text = unsafe { CStr::from_ptr(text) }.to_str();
        text.map(Value::string)
            .map_err(|_| Failure(format!("`@{}` gave text that is not UTF-8", self.name)))
    }
}
