//! Functors that a program declares with `.functor`, and that the process supplies.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::{Arc, OnceLock, PoisonError, RwLock};

use serde::{Deserialize, Serialize};

use super::Failure;
use crate::{Type, TypeDefinition, Value};

/// A functor's implementation. It must be pure: a retraction calls it again, and needs the same result.
pub type Function = Arc<dyn Fn(&[Value]) -> Result<Value, Failure> + Send + Sync>;

type Shared = Box<dyn Fn(&External) -> Option<Result<Function, String>> + Send + Sync>;

static LIBRARIES: RwLock<Vec<Shared>> = RwLock::new(Vec::new());

/// Lets every program of this process call the functions of `library`, which is asked after those that were
/// added before. It gives `None` for a name that it lacks, and an error for a declaration that does not fit.
///
/// ```
/// use std::sync::Arc;
/// use tidelog_lang::{Function, Options, Value, add_library, compile};
///
/// let length: Function = Arc::new(|list| {
///     let mut cells = 0;
///     let mut rest = &list[0];
///     while let Value::Record(cell) = rest {
///         (cells, rest) = (cells + 1, &cell.fields()[1]);
///     }
///     Ok(Value::Int(cells))
/// });
/// add_library(move |functor| (functor.name == "length").then(|| Ok(length.clone())));
///
/// let text = ".type List = [head: number, tail: List]
///     .functor length(list: List): number
///     .decl size(n: number)
///     size(@length([7, [8, nil]])).";
/// let (program, _) = compile("size.dl", text, &Options::default(), None).unwrap();
/// assert!(program.find_functors().is_ok());
/// ```
pub fn add_library(
    library: impl Fn(&External) -> Option<Result<Function, String>> + Send + Sync + 'static,
) {
    LIBRARIES.write().unwrap_or_else(PoisonError::into_inner).push(Box::new(library));
}

type Supply = dyn Fn(&External, &[TypeDefinition]) -> Result<Function, String> + Send + Sync;

/// Supplies the functors of the programs that are [compiled with it](crate::Options::library), in place of the
/// process's libraries.
#[derive(Clone)]
pub struct Library(Arc<Supply>);

impl Library {
    /// `supply` is given a functor and its program's types, and gives the function or why there is none.
    pub fn new(
        supply: impl Fn(&External, &[TypeDefinition]) -> Result<Function, String>
        + Send
        + Sync
        + 'static,
    ) -> Self {
        Self(Arc::new(supply))
    }
}

impl fmt::Debug for Library {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("Library")
    }
}

/// A `.functor` declaration. One that has none takes and gives [`Type::Any`].
#[derive(Serialize, Deserialize)]
pub struct External {
    /// Without the `@`.
    pub name: String,
    pub parameters: Vec<Type>,
    pub result: Type,
    #[serde(skip)]
    function: OnceLock<Function>,
    /// What its program's own library gave.
    #[serde(skip)]
    supplied: Option<Result<Function, String>>,
    /// The types that the library was shown, on which its function may depend.
    #[serde(skip)]
    types: Vec<TypeDefinition>,
}

impl External {
    pub(crate) fn new(
        name: String,
        (parameters, result): (Vec<Type>, Type),
        library: Option<(&Library, &[TypeDefinition])>,
    ) -> Self {
        let (function, supplied, types) = Default::default();
        let mut this = Self { name, parameters, result, function, supplied, types };
        if let Some((Library(supply), types)) = library {
            (this.supplied, this.types) = (Some(supply(&this, types)), types.into());
        }
        this
    }

    pub(crate) fn is_of_process(&self) -> bool {
        self.supplied.is_none()
    }

    /// Its implementation in this process, or why there is none.
    pub fn function(&self) -> Result<&Function, String> {
        if let Some(function) = self.function.get() {
            return Ok(function);
        } else if let Some(supplied) = &self.supplied {
            return supplied.as_ref().map_err(String::clone);
        }
        let libraries = LIBRARIES.read().unwrap_or_else(PoisonError::into_inner);
        let found = libraries.iter().find_map(|library| library(self));
        let function =
            found.unwrap_or_else(|| Err(format!("no library has the functor `@{}`", self.name)))?;
        Ok(self.function.get_or_init(|| function))
    }

    /// The least value that both are below, if this is a lattice's join.
    pub fn join(&self, left: &Value, right: &Value) -> Result<Value, Failure> {
        if left == right {
            return Ok(left.clone());
        }
        self.apply(&[left.clone(), right.clone()]).map_err(|Failure(cause)| {
            let (left, right) = (left.abridged(), right.abridged());
            Failure(format!("{left} and {right} have no `lub`: {cause}"))
        })
    }

    pub(super) fn apply(&self, arguments: &[Value]) -> Result<Value, Failure> {
        let value = self.function().map_err(Failure)?(arguments)?;
        match (self.result, &value) {
            (Type::Number, Value::Int(_))
            | (Type::Unsigned, Value::Int(0..) | Value::Big(_))
            | (Type::Float, Value::Float(_))
            | (Type::Defined(_), Value::Record(_) | Value::Nil) => Ok(value),
            (Type::Symbol, Value::Str(text)) if text.len() <= Value::MAX_BYTES => Ok(value),
            (Type::Any, _) if value.bytes() <= Value::MAX_BYTES => Ok(value),
            _ => Err(Failure(format!(
                "`@{}` gave {}, which its declared type cannot hold",
                self.name,
                value.abridged()
            ))),
        }
    }

    fn signature(&self) -> (&str, &[Type], Type) {
        (&self.name, &self.parameters, self.result)
    }
}

impl PartialEq for External {
    fn eq(&self, other: &Self) -> bool {
        self.signature() == other.signature() && self.types == other.types
    }
}

impl Eq for External {}

impl Hash for External {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.signature().hash(state);
    }
}

impl fmt::Debug for External {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.signature().fmt(out)
    }
}
