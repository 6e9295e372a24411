//! Programs in every dialect, goals and facts. What compiles must print, bundle and plan.
//!
//! An input is laid out like a case of `tests/cases`: a program, `--- file NAME` sections to include,
//! and lines that hold a goal after `?` or a fact after `+` or `-`.

#![no_main]

use libfuzzer_sys::fuzz_target;
use tidelog_fuzz::{fences, seed, texts};
use tidelog_lang::plan::{Upkeep, explain};
use tidelog_lang::{
    Dialect, Options, Program, bundle, compile, magic, parse_fact, parse_pattern, show_fact,
};

/// More steps would only make an input slow.
const STEPS: usize = 3;

fuzz_target!(init: seeds(), |input: &str| check(input));

fn seeds() {
    let files = texts("tests/cases", &["case"]);
    let cases = files.iter().flat_map(|file| file.split("\n=== "));
    seed("datalog", cases.filter_map(|case| Some(case.split_once('\n')?.1)));
    seed("datalog", texts("examples", &["dl"]));
    let is_program = |info: &str| info.starts_with("prolog") || info.starts_with("datalog");
    seed("datalog", fences().iter().filter(|it| is_program(&it.0)).map(|it| &it.1));
}

fn check(input: &str) {
    let (text, rest) = input.split_once("\n--- ").unwrap_or((input, ""));
    let includes = |_: &str, path: &str| {
        let heading = format!("file {path}\n");
        let found = rest.split("\n--- ").find_map(|section| section.strip_prefix(&heading));
        found.map(|text| (path.to_owned(), text.to_owned())).ok_or("no such file".to_owned())
    };
    let steps = |marks: &'static [char]| {
        let steps = rest.lines().filter_map(move |line| line.strip_prefix(marks));
        steps.flat_map(|step| step.split(" => ").next()).take(STEPS)
    };
    let mut guessed = None;
    for dialect in [None, Some(Dialect::Souffle), Some(Dialect::Textbook), Some(Dialect::Prolog)] {
        // Where the dialect is the guessed one, the second pass takes the way of `run`.
        let options = Options { dialect, once: dialect.is_some(), ..Options::default() };
        match compile("fuzz.dl", text, &options, Some(&includes)) {
            Err(errors) => assert!(errors.to_string().starts_with("error")),
            Ok((program, warnings)) => {
                let _ = warnings.to_string();
                plan(&program, if options.once { Upkeep::Once } else { Upkeep::Maintained });
                guessed = guessed.or(dialect.is_none().then_some(program));
            }
        }
    }
    steps(&['+', '-']).for_each(|fact| check_fact(fact, guessed.as_ref()));
    let Some(program) = guessed else { return };

    let bundled = bundle("fuzz.dl", text, &Options::default(), Some(&includes)).unwrap();
    if bundled != text {
        let (again, _) = compile("fuzz.dl", &bundled, &Options::default(), None).unwrap();
        assert_eq!(rules(&again), rules(&program));
    }
    for step in steps(&['?']) {
        let (goal, rules) = step.split_once(" with ").unzip();
        match program.with_goal(goal.unwrap_or(step), rules.map(|text| ("rules", text))) {
            Err(errors) => assert!(errors.to_string().starts_with("error")),
            Ok((longer, goal)) => {
                plan(&magic(&longer, &[goal], |_| false), Upkeep::Once);
                let is_live = |id| id < program.relations.len();
                plan(&magic(&longer, &[goal], is_live), Upkeep::Maintained);
            }
        }
    }
}

fn rules(program: &Program) -> Vec<String> {
    program.rules.iter().map(|rule| program.show_rule(rule).to_string()).collect()
}

fn plan(program: &Program, upkeep: Upkeep) {
    rules(program);
    explain(program, upkeep);
}

/// A fact reads back from its printed form, and matches itself as a pattern.
fn check_fact(text: &str, program: Option<&Program>) {
    let pattern = parse_pattern(text).map_err(|errors| errors.to_string());
    let Ok((name, row)) = parse_fact(text).map_err(|errors| errors.to_string()) else { return };
    assert!(pattern.unwrap().matches(&row));
    let printed = show_fact(&name, &row).to_string();
    assert_eq!(parse_fact(&printed).unwrap(), (name.clone(), row.clone()), "{printed}");
    if let Some((program, relation)) = program.and_then(|it| Some((it, it.find(&name)?))) {
        let _ = program.coerce_row(relation, row);
    }
}
