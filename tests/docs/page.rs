//! The steps that a page's fences ask for, and whether output is what a page shows.

pub(super) enum Step {
    Save { name: String, text: String },
    Compile(String),
    Run { command: String, shown: String },
}

/// Each step with the number of its line.
pub(super) fn steps(page: &str) -> Vec<(usize, Step)> {
    let (mut steps, mut lines) = (Vec::new(), (1..).zip(page.lines()));
    while let Some((number, line)) = lines.next() {
        let Some((indent, info)) = line.split_once("```").filter(|it| it.0.trim().is_empty())
        else {
            continue;
        };
        let body = lines.by_ref().take_while(|(_, line)| line.trim() != "```");
        let body: Vec<_> =
            body.map(|(at, line)| (at, line.strip_prefix(indent).unwrap_or(line))).collect();
        let text = body.iter().flat_map(|(_, line)| [*line, "\n"]).collect();
        let words: Vec<_> = info.split_whitespace().collect();
        match (words.iter().find_map(|it| it.strip_prefix("file=")), &words[..]) {
            (Some(name), _) => steps.push((number, Step::Save { name: name.into(), text })),
            (_, ["prolog" | "datalog"]) => steps.push((number, Step::Compile(text))),
            (_, ["console"]) => commands(&body, &mut steps),
            _ => {}
        }
    }
    steps
}

fn commands(body: &[(usize, &str)], steps: &mut Vec<(usize, Step)>) {
    assert!(body.first().is_some_and(|it| it.1.starts_with("$ ")), "no command in {body:?}");
    for &(number, line) in body {
        match (line.strip_prefix("$ "), steps.last_mut()) {
            (Some(command), _) => {
                steps.push((number, Step::Run { command: command.into(), shown: String::new() }));
            }
            (None, Some((_, Step::Run { command, .. }))) if command.ends_with('\\') => {
                command.pop();
                command.push_str(line);
            }
            (None, Some((_, Step::Run { shown, .. }))) => shown.extend([line, "\n"]),
            _ => unreachable!("the fence starts with a command"),
        }
    }
}

pub(super) fn shows(shown: &str, output: &str) -> bool {
    let tidy = |text: &str| -> Vec<String> {
        let lines = text.lines().map(|it| it.split_whitespace().collect::<Vec<_>>().join(" "));
        lines.filter(|line| !line.is_empty()).collect()
    };
    lines_match(&tidy(shown), &tidy(output))
}

fn lines_match(shown: &[String], output: &[String]) -> bool {
    match (shown, output) {
        ([first, rest @ ..], _) if first == "..." => {
            (0..=output.len()).any(|skipped| lines_match(rest, &output[skipped..]))
        }
        ([first, rest @ ..], [line, more @ ..]) => {
            line_matches(first, line) && lines_match(rest, more)
        }
        _ => shown.is_empty() && output.is_empty(),
    }
}

fn line_matches(shown: &str, line: &str) -> bool {
    let Some((start, rest)) = shown.split_once("...") else { return shown == line };
    line.strip_prefix(start).is_some_and(|line| {
        (0..=line.len()).filter_map(|at| line.get(at..)).any(|end| line_matches(rest, end))
    })
}
