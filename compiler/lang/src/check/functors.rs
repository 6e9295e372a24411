//! The `.functor` declarations, and the calls of them.

use std::sync::Arc;

use super::{Checked, Checker};
use crate::diagnostic::{Fault, counted};
use crate::syntax::ast::{Name, Signature};
use crate::{Diagnostics, External, Functor, Program, Severity, Span, Term};

/// A declaration as the checker keeps it.
pub(super) struct Declared {
    functor: Arc<External>,
    is_stateful: bool,
}

impl Checker<'_> {
    pub(super) fn declare_functor(&mut self, signature: &Signature) -> Checked {
        let Signature { name, parameters, result, is_stateful } = signature;
        let kind = |name: &Name| self.types.find(name).map(|nominal| nominal.kind);
        let parameters = parameters.iter().map(kind).collect::<Checked<_>>()?;
        let functor = Arc::new(External::new(name.to_string(), parameters, kind(result)?));
        // One that is never called may be declared in any number of ways.
        let declared = Declared { functor, is_stateful: *is_stateful };
        self.functors.entry(name.text.clone()).or_default().push(declared);
        Ok(())
    }

    /// The functor that `@name` calls, with this many arguments.
    pub(super) fn called(
        &self,
        name: &Name,
        arguments: usize,
        span: Span,
    ) -> Checked<Arc<External>> {
        if self.extending {
            let fault = Fault::new(span, format!("a goal cannot call the functor `@{name}`"));
            return Err(
                fault.help("call it in a rule of the program, and ask for that rule's rows")
            );
        }
        let Some([first, others @ ..]) = self.functors.get(&name.text).map(Vec::as_slice) else {
            let fault = Fault::new(span, format!("the functor `@{name}` is not declared"))
                .help(format!("declare it, as in `.functor {name}(x: number): number`"));
            return Err(fault.suggest(&name.text, self.functors.keys().map(|known| &**known)));
        };
        let wanted = first.functor.parameters.len();
        if first.is_stateful || others.iter().any(|other| other.is_stateful) {
            let fault =
                Fault::new(span, format!("the stateful functor `@{name}` is not supported"));
            Err(fault.help(
                "it works on Soufflé's own tables; drop `stateful`, and supply it as a C function of \
                 numbers and symbols, or from Rust with `tidelog_lang::add_library`",
            ))
        } else if others.iter().any(|other| other.functor != first.functor) {
            Err(Fault::new(span, format!("the functor `@{name}` is declared in two ways")))
        } else if arguments != wanted {
            let wanted = counted(wanted, "argument");
            Err(Fault::new(span, format!("`@{name}` takes {wanted}, not {arguments}")))
        } else {
            Ok(Arc::clone(&first.functor))
        }
    }
}

impl Program {
    /// Checks that this process [has](crate::add_library) each functor that the rules call.
    pub fn find_functors(&self) -> Result<(), Diagnostics> {
        let (mut faults, mut causes) = (Vec::new(), Vec::new());
        for rule in self.rules_and_subsumptions() {
            rule.visit_terms(&mut |term| {
                if let Term::Call(Functor::External(functor), _) = term
                    && let Err(cause) = functor.function()
                    && !causes.contains(&cause)
                {
                    let help = "name its library with -l, and that library's folder with -L";
                    faults.push(Fault::new(rule.span, cause.clone()).help(help));
                    causes.push(cause);
                }
            });
        }
        match faults.is_empty() {
            true => Ok(()),
            false => Err(Diagnostics::new(Severity::Error, &self.sources, faults)),
        }
    }
}
