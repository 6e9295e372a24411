//! A proof as a Graphviz graph, with one node for each fact.

use std::fmt::{Display, from_fn};

use super::label::{Child, Labels, one_line};
use super::{Proof, Reason};

impl Proof<'_> {
    /// Edges lead from a fact to its premises.
    pub fn dot(&self) -> impl Display {
        from_fn(move |out| {
            let labels = Labels::new(self);
            writeln!(out, "digraph proof {{\n  node [shape=box];")?;
            for (at, step) in self.steps.iter().enumerate() {
                let mut label = labels.fact(at) + &labels.remarks(at);
                if let Some(it) = labels.citation(at) {
                    label +=
                        &format!("\n{}\n{}:{}", one_line(&it.rule), one_line(&it.file), it.line);
                }
                let style = match step.reason {
                    Reason::Base | Reason::Stated => "filled",
                    Reason::Truncated => "dotted",
                    _ => "rounded",
                };
                writeln!(out, "  n{at} [label={}, style={style}];", dot_string(&label))?;
                for (index, child) in labels.children(at).into_iter().enumerate() {
                    let (label, style) = match child {
                        Child::Step(premise) => {
                            writeln!(out, "  n{at} -> n{premise};")?;
                            continue;
                        }
                        Child::Absent(text) => (text + "  (absent)", "style=dashed"),
                        Child::Aggregate(text, _) => (text + "  (aggregate)", "shape=note"),
                        Child::Condition(text) => (text, "shape=plaintext"),
                    };
                    writeln!(out, "  n{at}_{index} [label={}, {style}];", dot_string(&label))?;
                    writeln!(out, "  n{at} -> n{at}_{index};")?;
                }
            }
            writeln!(out, "}}")
        })
    }
}

/// A quoted label that Graphviz shows as `text`. It reads entities in labels too.
pub(crate) fn dot_string(text: &str) -> String {
    let escaped = text.replace('\\', r"\\").replace('"', "\\\"").replace('&', "&amp;");
    format!("\"{}\"", escaped.replace('\n', r"\n"))
}
