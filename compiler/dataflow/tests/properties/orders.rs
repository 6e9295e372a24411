//! Joins and aggregates on order, over large and skewed domains of every kind of value: the engine
//! agrees with the reference evaluator.

use fastrand::Rng;
use tidelog_dataflow::{Change, Config, Engine, Upkeep};
use tidelog_lang::{Row, Value};
use tidelog_testkit::{Edit, Oracle, Transcript, seeds};

use crate::case::Prepared;
use crate::{compare, config, on_large_stack, two_processes};

/// Over `a(key, value, value)`, `b(key, value)` and the one or two rows of `clock(value)`.
const RULES: &[&str] = &[
    "v(L, X) :- a(_, L, H), b(_, X), L <= X, X < H, L > H - 9.",
    "v(K, L, X) :- a(K, L, H), b(K, X), L < X, X <= H.",
    "v(L, X) :- a(K, L, _), b(K, X), X >= L, X < L + 6, !b(0, X).",
    "v(K, U) :- a(K, U, _), clock(N), N < U.",
    "v(K, L, H) :- a(K, L, H), clock(N), L <= N, N < H.",
    "v(K, U) :- a(K, U, _), clock(N), N - 40 < U, U <= N, b(K, _).",
    "v(K, U) :- b(K, U), clock(N), a(K, N, H), U > H.",
    "v(X, H) :- b(K, X), a(K, U, H), clock(N), N < U, U < N + 30, !b(K, H).",
    "v(X, U) :- a(1, U, _), b(_, X), clock(W), X <= U + W, U + W < X + 2.",
    "v(K) :- a(K, U, _), b(K, X), U > X.",
    "v(K, H) :- b(K, X), a(_, L, H), L <= X, X < H, !b(K, L).",
    "v(X) :- b(_, X), a(1, Y, _), Y + 1 <= X, clock(N), X < N.",
    "v(K, T, P) :- b(K, T), P = max Q : { a(K, Q, _), Q < T }.",
    "v(T, P) :- b(_, T), P = min Q : { b(_, Q), Q >= T + 2, Q < T + 20 }.",
    "v(K, T, P) :- b(K, T), P = min Q : { a(K, Q, _), Q <= T }.",
    "v(K, S) :- b(K, S), N = count : { a(K, T, _), T > S }, N < 3.",
    "v(S, N) :- b(_, S), N = count : { b(_, T), T <= S }, N <= 70.",
    "v(K, S) :- b(K, S), count : { b(K, T), S < T } = 0.",
    "v(K, max(T)) :- a(K, T, _). v(K, max(T)) :- b(K, T).",
    "v(X) :- clock(X). v(Y) :- v(X), b(_, Y), X < Y, Y < X + 5.",
    "v(K, min(T)) :- b(K, T). v(J, min(T)) :- v(K, T), a(K, _, _), a(J, L, H), K = 1, L < H.",
    "v(0, min(T)) :- b(0, T). v(1, min(max(T, H))) :- v(_, T), a(_, L, H), T < L.",
    "v(K, max(X)) :- clock(X), b(K, _). v(K, max(Y)) :- v(K, X), b(K, Y), Y != X.",
    "v(K, X, min(Y)) :- b(K, X), b(K, Y), X < Y.",
    "v(max(L), X) :- b(_, X), a(1, L, H), L <= X + 1, H != L. v(max(X), X) :- clock(X).",
    "v(K, J) :- a(K, L, H), a(J, M, I), K < J, L < I, M < H.",
    "v(K, N) :- b(K, _), N = count : b(K, _).",
    "v(K, X, S) :- b(K, X), S = sum H : { b(K, H), a(K, X, _) }.",
    "v(K, N, M) :- a(K, L, L), N = count : a(K, _, _), M = max X : { a(K, X, X), K = 1 }.",
    "v(K, T, P) :- b(K, T), P = max Q : { b(K, Q), Q < T }.",
    "v(K, S) :- b(K, S), N = count : { b(K, T), T > S }, N < 3.",
    "v(K, L, H) :- a(K, L, H). v(K, L, _) <= v(K, M, _) :- L < M. v(K, L, H) <= v(K, L, I) :- I < H.",
    "v(K, X) :- b(K, X). v(K, X) <= v(K, Y) :- X <= Y.",
    "v(K, count(H), sum(H), max(L), list(L)) :- a(K, L, H), clock(N), (N < L; H < 50).",
];

/// Over the same relations, declared with numbers.
const DECLARED: &[&str] = &[
    ".decl v(k: number, x: number) choice-domain k, x  v(k, x) :- b(k, x). v(x % 9, k) :- b(k, x).",
    ".decl v(k: number, l: number, h: number) choice-domain l, (k, h)  v(k, l % 20, h % 9) :- a(k, l, h).",
    ".decl v(to: number, from: number) choice-domain to  v(x % 12, 0) :- clock(x).
     v(h % 12, l % 12) :- v(l % 12, _), a(_, l, h).",
    ".decl v(to: number, from: number) choice-domain to, from  v(x % 20, -k) :- clock(x), b(k, _).
     v((l + k * h) % 20, l % 20) :- v(l % 20, _), a(k, l, h).",
    ".decl v(k: number, x: number, y: number)  v(k, l, h) :- a(k, l, h).
     v(k, x, _) <= v(k, y, _) :- x < y.",
    ".decl v(at: number, far: number, by: number)  v(x % 9, 0, 0) :- clock(x).
     v(h % 9, d + l, k) :- v(l % 9, d, _), a(k, l, h).  v(p, d, _) <= v(p, e, _) :- e < d.",
    ".decl v(k: number, x: number, y: number)  v(k, l % 9, h) :- a(k, l, h).
     v(k, x, _) <= v(k, y, _) :- x < y.  v(k, x, y) <= v(k, x, z) :- z < y.",
    ".decl s(a: number, b: number) eqrel  s(x, y) :- a(1, k, x), a(1, k, y), x < y.  s(x, x + k) :- b(k, x).
     .decl u, v, w, z(a: number, b: number)  u(x, min(y)) :- s(x, y).  v(x, n) :- b(_, x), n = count : s(x, _).
     w(k, y) :- a(k, x, _), s(x, y), b(_, y).  z(x, m + n) :- s(x, x), m = max y : { s(x, y), b(0, y) },
     n = count : { s(y, x), a(_, y, _) }.",
    ".decl s(a: number, b: number) eqrel  s(l, h) :- a(1, l, h).
     .decl v(a: number)  v(x) :- clock(x). v(y) :- v(x), s(x, y). v(x + 1) :- v(x), b(_, x).",
    ".decl v(a: number, b: number) eqrel  v(l, h) :- a(0, l, h), l % 3 = 0. v(x, x + k) :- b(k, x).",
    ".decl v(a: number, b: number) eqrel  v(l % 30, x % 30) :- a(k, l, h), b(k, x), h % 7 = 0, x % 9 = k.",
    ".decl v(a: number, b: number) eqrel  v(x % 40, x % 40) :- clock(x). v(x, y) :- w(0, x, y), x % 9 = 0.
     v(x, y) :- w(k, p, x), v(p, q), w(k, q, y).
     .decl w(k: number, a: number, b: number)  w(k, l % 40, h % 40) :- a(k, l, h), l < 90.",
];

pub(crate) const CASES: usize = RULES.len() + DECLARED.len();
const DECLARATIONS: &str =
    ".decl a(k: number, l: number, h: number) .decl b(k: number, x: number) .decl clock(x: number)";

/// A value that grows with `n`, of one kind or, with `kind` 4, of any. From 5 on, it is often `nil`.
fn value(kind: u8, n: i64, rng: &mut Rng) -> Value {
    match if kind == 4 { rng.u8(..7) } else { kind } {
        4.. if rng.u8(..5) == 0 => Value::Nil,
        0 | 4.. => Value::Int(n),
        1 => Value::float(n as f64 / 2.0),
        2 => Value::Int((1 << 60) + n),
        _ => Value::string(&format!("2026-03-04T{n:04}")),
    }
}

fn row(relation: &str, kind: u8, rng: &mut Rng) -> Row {
    // Most rows have one key.
    let (key, n) =
        (Value::Int(rng.i64(0..4).min(rng.i64(0..4)).min(rng.i64(0..4))), rng.i64(0..300));
    let length = if rng.u8(..10) == 0 { rng.i64(0..200) } else { rng.i64(-1..8) };
    match relation {
        "a" => vec![key, value(kind, n, rng), value(kind, n + length, rng)],
        "b" => vec![key, value(kind, n, rng)],
        _ => vec![value(kind, n, rng)],
    }
}

pub(crate) fn transaction(oracle: &Oracle, kind: u8, rng: &mut Rng) -> Vec<Edit> {
    let mut edits = Vec::new();
    for (relation, many) in [("a", 90), ("b", 60), ("clock", 1)] {
        let Some(id) = oracle.program.find(relation) else { continue };
        let mut held: Vec<_> = oracle.stored[&id].iter().cloned().collect();
        rng.shuffle(&mut held);
        let (out, added) = match rng.u8(..6) {
            _ if held.len() < many => (0, 2 * many),
            0 => (many, many),
            1..4 => (1, 1),
            _ => (0, 0),
        };
        let rows = held.into_iter().take(out).map(|row| (false, row));
        let rows = rows.chain((0..added).map(|_| (true, row(relation, kind, rng))));
        edits.extend(rows.map(|(insert, row)| Edit { insert, relation: relation.into(), row }));
    }
    edits
}

/// A program, and the kind of its values.
pub(crate) fn program(seed: u64, rng: &mut Rng) -> (String, u8) {
    let position = seed as usize % CASES;
    match position.checked_sub(RULES.len()) {
        None => (RULES[position].to_owned(), rng.u8(..8)),
        Some(position) => (format!("{DECLARATIONS} {}", DECLARED[position]), 0),
    }
}

fn play(seed: u64, config: Config) {
    let (mut rng, mut transcript) = (Rng::with_seed(seed), Transcript::new(seed));
    let (text, kind) = program(seed, &mut rng);
    let text = &*text;
    transcript.note(text);
    let engine = Engine::start(config).unwrap();
    let mut editor = engine.edit();
    let mut oracle = Oracle::new(text);
    if rng.bool() {
        oracle.apply(&transaction(&oracle, kind, &mut rng));
    }
    let mut live = Prepared::new(&engine, &mut editor, oracle, Upkeep::Maintained, true);
    for _ in 0..5 {
        let edits = transaction(&live.oracle, kind, &mut rng);
        transcript.note_edits(&edits);
        let change = |edit: &Edit| {
            let make = if edit.insert { Change::Insert } else { Change::Retract };
            make(live.oracle.program.find(&edit.relation).unwrap(), edit.row.clone())
        };
        let mut writer = editor.write();
        writer.apply(&live.views, edits.iter().map(change).collect()).unwrap();
        let (_, before) = live.apply(&edits);
        compare::changes(&writer, &before, &live);
    }
    compare::all(&engine.read(), &live, &mut rng);
    let fresh = Engine::start(crate::config(2, None)).unwrap();
    Prepared::new(&fresh, &mut fresh.edit(), live.oracle, Upkeep::Once, true);
}

#[test]
fn one_worker_keeps_order() {
    on_large_stack(|| seeds(CASES as u64).for_each(|seed| play(seed, config(1, None))));
}

#[test]
fn three_workers_keep_order() {
    let cases = CASES as u64;
    on_large_stack(move || {
        seeds(cases).for_each(|seed| play(seed + 7 * cases, config(3, Some(0))))
    });
}

#[test]
fn two_processes_keep_order() {
    let (cases, config) = (CASES as u64, two_processes());
    on_large_stack(move || seeds(cases).for_each(|seed| play(seed + 11 * cases, config.clone())));
}
