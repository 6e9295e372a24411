//! The `.functor` declarations, and the calls of them.

use std::sync::Arc;

use super::{Checked, Checker};
use crate::diagnostic::{Fault, counted};
use crate::syntax::ast::{Name, Signature};
use crate::{Diagnostics, Dialect, External, Functor, Keep, Program, Severity, Span, Term, Type};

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
        let functor = self.functor(name, (parameters, kind(result)?));
        // One that is never called may be declared in any number of ways.
        let declared = Declared { functor, is_stateful: *is_stateful };
        self.functors.entry(name.text.clone()).or_default().push(declared);
        Ok(())
    }

    fn functor(&self, name: &Name, signature: (Vec<Type>, Type)) -> Arc<External> {
        let library = self.options.library.as_ref().map(|own| (own, &self.program.types[..]));
        Arc::new(External::new(name.to_string(), signature, library))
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
            if self.dialect != Dialect::Souffle && self.options.library.is_some() {
                return Ok(self.functor(name, (vec![Type::Any; arguments], Type::Any)));
            }
            let fault =
                Fault::new(span, format!("the functor `@{name}` is not declared")).help(format!(
                    "declare it, as in `.functor {name}(x: number): number`; \
                     a Rust closure runs only in the program that embeds the database"
                ));
            return Err(fault.suggest(&name.text, self.functors.keys().map(|known| &**known)));
        };
        let wanted = first.functor.parameters.len();
        if first.is_stateful || others.iter().any(|other| other.is_stateful) {
            let fault =
                Fault::new(span, format!("the stateful functor `@{name}` is not supported"));
            Err(fault.help(
                "it works on Soufflé's own tables; drop `stateful`, and supply it as a C function of \
                 numbers and symbols, or as a closure with the crate `tidelog-embedded`",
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
        let mut find = |functor: &External, span| {
            if let Err(cause) = functor.function()
                && !causes.contains(&cause)
            {
                let fault = Fault::new(span, cause.clone());
                let help = "name its library with -l, and that library's folder with -L";
                faults.push(if functor.is_of_process() { fault.help(help) } else { fault });
                causes.push(cause);
            }
        };
        for rule in self.rules_and_subsumptions() {
            rule.visit_terms(&mut |term| {
                if let Term::Call(Functor::External(functor), _) = term {
                    find(functor, rule.span);
                }
            });
        }
        for relation in &self.relations {
            if let Keep::Joined { join, .. } = &relation.keep {
                find(join, relation.span);
            }
        }
        match faults.is_empty() {
            true => Ok(()),
            false => Err(Diagnostics::new(Severity::Error, &self.sources, faults)),
        }
    }
}
