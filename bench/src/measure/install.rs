//! The time to add one rule that is not recursive to a running program.

use anyhow::Result;
use plain::Type;

use super::Loaded;
use crate::Bench;
use crate::http::Request;

pub(super) fn measure(bench: &Bench, loaded: &mut Loaded) -> Result<()> {
    let Loaded { workload, daemon, sample } = &*loaded;
    let view = sample.relation;
    let mut bodies = vec![("install.projection", atom(&view.name, view.columns.len()))];
    bodies.extend(join(loaded)?.map(|body| ("install.join", body)));

    let mut connection = daemon.connect()?;
    for (series, body) in bodies {
        let program = workload.text.clone() + &added_view(&view.columns[..1], &body);
        bench.report.record(series, &workload.name, connection.call(&Request::install(&program))?);
        connection.call(&Request::install(&workload.text))?;
    }
    Ok(())
}

/// A body in which the view's last column meets the first of the largest input of that type.
pub(super) fn join(Loaded { workload, daemon, sample }: &Loaded) -> Result<Option<String>> {
    let view = sample.relation;
    let last = view.columns.len() - 1;
    let sizes = daemon.sizes()?;
    let inputs = workload.program.inputs().map(|(_, input)| input);
    let partners = inputs.filter(|input| input.columns[0] == view.columns[last]);
    Ok(partners.max_by_key(|input| sizes.get(&input.name)).map(|input| {
        let rest = ", _".repeat(input.columns.len() - 1);
        format!("{}, {}(v{last}{rest})", atom(&view.name, last + 1), input.name)
    }))
}

/// An atom of the variables `v0`, `v1` and so on.
pub(super) fn atom(relation: &str, arity: usize) -> String {
    let variables: Vec<String> = (0..arity).map(|index| format!("v{index}")).collect();
    format!("{relation}({})", variables.join(", "))
}

pub(super) fn declaration(relation: &str, columns: &[Type]) -> String {
    let column = |(index, kind): (usize, &Type)| {
        format!("c{index}: {}", if *kind == Type::Number { "number" } else { "symbol" })
    };
    let columns: Vec<String> = columns.iter().enumerate().map(column).collect();
    format!("\n.decl {relation}({})\n", columns.join(", "))
}

/// Declares and derives `added_view`. `body` binds the variables of its [`atom`].
pub(super) fn added_view(columns: &[Type], body: &str) -> String {
    let head = atom("added_view", columns.len());
    format!("{}{head} :- {body}.\n", declaration("added_view", columns))
}
