//! An SVG chart of Tidelog's ratios to its peers: a line for each measure, a dot for each workload,
//! and a bar from 1 to the geometric mean, on a logarithmic axis.

use std::collections::BTreeSet;

use crate::report::Report;
use crate::tables::Unit::RatioTo;
use crate::tables::{Column, column};

const LINES: &[Column] = &[
    column("Text to first answer ÷ FlowLog", "first", RatioTo("flowlog.first")),
    column("Load ÷ FlowLog", "load", RatioTo("flowlog.load")),
    column("Peak memory ÷ FlowLog", "peak", RatioTo("flowlog.peak")),
    column("Update p50 ÷ FlowLog", "engine.p50", RatioTo("flowlog.p50")),
    column("Update p99 ÷ FlowLog", "engine.p99", RatioTo("flowlog.p99")),
    column("One evaluation ÷ compiled Soufflé", "run", RatioTo("souffle.run")),
    column("One evaluation ÷ Ascent", "run", RatioTo("ascent.run")),
];
const COLOURS: [&str; 7] =
    ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#555555"];
const WIDTH: f64 = 860.0;
const LEFT: f64 = 264.0;
const RIGHT: f64 = 760.0;
const TOP: f64 = 64.0;
const LINE_HEIGHT: f64 = 36.0;

pub(crate) fn svg(report: &Report) -> String {
    let dots = |line: &Column| -> Vec<(String, f64)> {
        let rows = report.rows(line.series).into_iter();
        rows.filter_map(|row| report.cell(line, &row).map(|ratio| (row, ratio))).collect()
    };
    let lines: Vec<_> =
        LINES.iter().map(|line| (line, dots(line))).filter(|it| !it.1.is_empty()).collect();
    let all = || lines.iter().flat_map(|(_, dots)| dots);
    let workloads: BTreeSet<&String> = all().map(|(row, _)| row).collect();
    let colour = |row: &String| {
        COLOURS[workloads.iter().position(|&it| it == row).unwrap_or(0) % COLOURS.len()]
    };
    let low = all().map(|dot| dot.1).fold(0.1, f64::min).log10().floor();
    let high = all().map(|dot| dot.1 * 1.2).fold(2.0, f64::max).log10();
    let x = |ratio: f64| LEFT + (RIGHT - LEFT) * (ratio.log10() - low) / (high - low);
    let bottom = TOP + LINE_HEIGHT * lines.len() as f64;
    let height = bottom + 64.0;

    let mut svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 {WIDTH} {height}' width='{WIDTH}' \
         font-family='system-ui, sans-serif' font-size='13' fill='#1f2937'>\n\
         <rect width='100%' height='100%' rx='8' fill='#fff'/>\n\
         <text x='20' y='30' font-size='16' font-weight='600'>Tidelog as a multiple of its peers: \
         left of 1× is better</text>\n"
    );
    svg += &text(WIDTH - 20.0, TOP - 8.0, "end", "geometric mean");
    let ticks = (low as i32..=high as i32).flat_map(|power| [(1.0, power), (3.0, power)]);
    for (tick, power) in ticks.map(|(digit, power)| (digit * 10f64.powi(power), power)) {
        if tick.log10() <= high {
            let (at, stroke) = (x(tick), if tick == 1.0 { "#1f2937" } else { "#e5e7eb" });
            svg += &format!("<path d='M{at:.1} {TOP}V{bottom}' stroke='{stroke}'/>\n");
            let decimals = (-power).max(0) as usize;
            svg += &text(at, bottom + 18.0, "middle", &format!("{tick:.decimals$}×"));
        }
    }
    for (index, (line, dots)) in lines.iter().enumerate() {
        let y = TOP + LINE_HEIGHT * (index as f64 + 0.5);
        svg += &text(LEFT - 14.0, y + 4.0, "end", line.heading);
        if let Some(mean) = report.mean(line) {
            let stroke = if mean <= 1.0 { "#0d9488" } else { "#dc2626" };
            svg += &format!(
                "<path d='M{:.1} {y}H{:.1}' stroke='{stroke}' stroke-width='20' opacity='.22'/>\n",
                x(1.0),
                x(mean)
            );
            svg += &text(WIDTH - 20.0, y + 4.0, "end", &line.unit.show(mean));
        }
        for (row, ratio) in dots {
            svg += &dot(x(*ratio), y, colour(row), report.is_in_means(row));
        }
    }
    let mut at = 26.0;
    for row in &workloads {
        let is_in_means = report.is_in_means(row);
        let label = if is_in_means { row.to_string() } else { format!("{row} (not in the means)") };
        svg += &dot(at, height - 20.0, colour(row), is_in_means);
        svg += &text(at + 11.0, height - 16.0, "start", &label);
        at += 36.0 + 7.0 * label.len() as f64;
    }
    svg + "</svg>\n"
}

fn text(x: f64, y: f64, anchor: &str, words: &str) -> String {
    let words = words.replace('&', "&amp;").replace('<', "&lt;");
    format!("<text x='{x:.1}' y='{y:.1}' text-anchor='{anchor}'>{words}</text>\n")
}

fn dot(x: f64, y: f64, colour: &str, is_filled: bool) -> String {
    let fill = if is_filled { colour } else { "#fff" };
    format!(
        "<circle cx='{x:.1}' cy='{y}' r='4.5' fill='{fill}' stroke='{colour}' stroke-width='1.5'/>\n"
    )
}
