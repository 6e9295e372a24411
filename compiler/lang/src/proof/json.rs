//! A proof as nested JSON, written without recursion.

use std::fmt::{Display, from_fn};

use serde_json::Value as Json;

use super::label::{Child, Labels};
use super::{Proof, Reason};

enum Task {
    Write(&'static str),
    Show(Child),
}

impl Proof<'_> {
    /// The root also holds `version`, that of the data.
    pub fn json(&self, version: u64) -> impl Display {
        from_fn(move |out| {
            let labels = Labels::new(self);
            let mut shown = vec![false; self.steps.len()];
            let mut tasks = vec![Task::Show(Child::Step(0))];
            while let Some(task) = tasks.pop() {
                let at = match task {
                    Task::Show(Child::Step(at)) => at,
                    Task::Write(text) => {
                        out.write_str(text)?;
                        continue;
                    }
                    Task::Show(Child::Aggregate(text, matches)) => {
                        let fact = Json::from(text);
                        write!(out, r#"{{"fact":{fact},"kind":"aggregate","matches":{matches}}}"#)?;
                        continue;
                    }
                    Task::Show(Child::Absent(text) | Child::Condition(text)) => {
                        write!(out, r#"{{"fact":{},"kind":"absent"}}"#, Json::from(text))?;
                        continue;
                    }
                };
                write!(out, r#"{{"fact":{}"#, Json::from(labels.fact(at)))?;
                if at == 0 {
                    write!(out, r#","version":{version}"#)?;
                }
                if self.steps[at].superseded {
                    out.write_str(r#","superseded":true"#)?;
                }
                let Some(citation) = labels.citation(at) else {
                    out.write_str(match self.steps[at].reason {
                        Reason::Base => r#","kind":"base"}"#,
                        Reason::Stated => r#","kind":"stated"}"#,
                        _ => r#","kind":"derived","truncated":true}"#,
                    })?;
                    continue;
                };
                let (rule, file) = (Json::from(citation.rule), Json::from(citation.file));
                let line = citation.line;
                write!(out, r#","kind":"derived","rule":{rule},"file":{file},"line":{line}"#)?;
                if std::mem::replace(&mut shown[at], true) {
                    write!(out, r#","see":{at}}}"#)?;
                    continue;
                }
                if labels.is_shared(at) {
                    write!(out, r#","id":{at}"#)?;
                }
                let (mut conditions, mut premises) = (Vec::new(), Vec::new());
                for child in labels.children(at) {
                    match child {
                        Child::Condition(text) => conditions.push(text),
                        premise => premises.extend([Task::Show(premise), Task::Write(",")]),
                    }
                }
                if !conditions.is_empty() {
                    write!(out, r#","conditions":{}"#, Json::from(conditions))?;
                }
                out.write_str(r#","premises":["#)?;
                premises.pop();
                tasks.push(Task::Write("]}"));
                tasks.extend(premises.into_iter().rev());
            }
            Ok(())
        })
    }
}
