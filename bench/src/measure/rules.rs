//! The time to start a program of 500 rules that has no facts.

use anyhow::Result;

use crate::Bench;
use crate::daemon::Daemon;

const BASE_RELATIONS: usize = 20;
const VIEWS: usize = 125;

pub(super) fn measure(bench: &Bench) -> Result<()> {
    let text = program();
    for _ in 0..bench.options.repeats {
        let daemon = Daemon::start(bench, &text, None, bench.options.workers)?;
        bench.report.record("rules", "500 rules", daemon.ready_seconds);
    }
    Ok(())
}

/// Each view has four rules over earlier relations. Every other view is recursive.
fn program() -> String {
    let mut random = fastrand::Rng::with_seed(1);
    let mut text = String::new();
    for index in 0..BASE_RELATIONS + VIEWS {
        text += &format!(".decl r{index}(a: number, b: number)\n");
        if index < BASE_RELATIONS {
            continue;
        }
        let [a, b, c, d, e, f, g, h, i] = [(); 9].map(|()| random.usize(..index));
        let last = if index % 2 == 0 { index } else { i };
        text += &format!(
            "r{index}(x, z) :- r{a}(x, y), r{b}(y, z).\n\
             r{index}(x, y) :- r{c}(x, y), !r{d}(y, x).\n\
             r{index}(x, w) :- r{e}(x, y), r{f}(z, y), r{g}(z, w), x < w.\n\
             r{index}(x, z) :- r{last}(x, y), r{h}(y, z).\n"
        );
    }
    text
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_program_has_500_rules() {
        assert_eq!(plain::parse(&super::program()).unwrap().rules.len(), 500);
    }
}
