//! The time to add one rule that is not recursive to a running program.

use anyhow::Result;
use plain::Type;

use super::Loaded;
use crate::Bench;
use crate::http::Request;

pub(super) fn measure(
    bench: &Bench,
    Loaded { workload, daemon, sample }: &mut Loaded,
) -> Result<()> {
    let view = sample.relation;
    let last = view.columns.len() - 1;
    let variables: Vec<String> = (0..=last).map(|index| format!("v{index}")).collect();
    let atom = format!("{}({})", view.name, variables.join(", "));
    let mut bodies = vec![("install.projection", atom.clone())];

    // The view's last column meets the first of the largest input of that type.
    let sizes = daemon.sizes()?;
    let inputs = workload.program.inputs().map(|(_, input)| input);
    let partners = inputs.filter(|input| input.columns[0] == view.columns[last]);
    if let Some(input) = partners.max_by_key(|input| sizes.get(&input.name)) {
        let rest = ", _".repeat(input.columns.len() - 1);
        bodies.push(("install.join", format!("{atom}, {}(v{last}{rest})", input.name)));
    }

    let kind = if view.columns[0] == Type::Number { "number" } else { "symbol" };
    let install = |text: &str| Request::with_body("PUT", "/v1/program", "text/plain", text);
    let mut connection = daemon.connect()?;
    for (series, body) in bodies {
        let added = format!("\n.decl added_view(c: {kind})\nadded_view(v0) :- {body}.\n");
        let seconds = connection.call(&install(&(workload.text.clone() + &added)))?;
        bench.report.record(series, &workload.name, seconds);
        connection.call(&install(&workload.text))?;
    }
    Ok(())
}
