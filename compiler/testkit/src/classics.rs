//! Recursions and joins on order that people write, which random rules seldom stumble on.
//!
//! Each is what follows the declaration of a binary relation `@`, and its rules. `E` and `F` stand
//! for earlier binary relations.

/// Each of them as a program, whose view `v` is over the base relations `b0` and `b1`.
pub fn classics() -> Vec<String> {
    let program = |(qualifier, rules): &(&str, &str)| {
        let declare = |name| format!(".decl {name}(c0: number, c1: number)");
        let rules = instantiate(rules, "v", "b0", "b1");
        format!("{} {} {}{qualifier}\n{rules}", declare("b0"), declare("b1"), declare("v"))
    };
    UNDECLARED.iter().chain(DECLARED).map(program).collect()
}

pub(crate) fn instantiate(rules: &str, name: &str, e: &str, f: &str) -> String {
    rules.replace('@', name).replace('E', e).replace('F', f).replace(". ", ".\n")
}

pub(crate) const UNDECLARED: &[(&str, &str)] = &[
    ("", "@(X, Y) :- E(X, Y). @(X, Z) :- @(X, Y), F(Y, Z)."),
    ("", "@(X, Y) :- E(X, Y). @(X, Z) :- F(X, Y), @(Y, Z)."),
    ("", "@(X, Y) :- E(X, Y). @(X, Z) :- @(X, Y), @(Y, Z)."),
    ("", "@(X, X) :- E(X, _). @(X, Y) :- E(A, X), @(A, B), F(B, Y)."),
    ("", "@(X, Y) :- E(X, Y). @(X, Z) :- b0(X, Y), !F(Y, X), @(Y, Z)."),
    ("", "@(X, Y) :- E(X, Y). @(X, Z) :- @(X, Y), b0(Y, Z), !F(X, Z)."),
    ("", "@(X, 0) :- E(X, _). @(Y, N + 1) :- @(X, N), F(X, Y), N < 4."),
    ("", "@(X, Y) :- E(X, Y). @(X, Z) :- b0(X, Y), @(Y, Z), count : { F(Y, _) } < 2."),
    ("", "@(X, min(1)) :- E(X, _), X < 4. @(Y, min(D + 2)) :- @(X, D), F(X, Y)."),
    ("", "@(X, max(X)) :- E(X, _). @(Y, max(L)) :- @(X, L), F(X, Y)."),
    ("", "@(X, min(Y)) :- E(X, Y). @(Y, min((3 * D + 1) % 7)) :- @(X, D), b0(X, Y)."),
    ("", "@(X, min(Y)) :- E(X, Y). @(X, min(max(A, B))) :- @(X, A), b0(X, Y), @(Y, B)."),
    ("", "@(X, Y) :- E(X, A), F(Y, B), A - 2 < B, B <= A + 1."),
    ("", "@(X, L) :- E(X, _), F(L, H), L <= X, X < H."),
    ("", "@(L, H) :- E(L, H), F(1, N), L <= N, N < H."),
    ("", "@(X, Y) :- E(X, Y), X < 2. @(Y, Z) :- @(_, X), F(Y, Z), X < Y, Y <= X + 2."),
    ("", "@(X, Y) :- E(X, Y). @(X, Z) :- @(X, Y), @(W, Z), X < Z, Y < W, W <= Y + 1."),
    ("", "@(T, P) :- E(K, T), P = max Q : { F(K, Q), Q < T }."),
    ("", "@(X, X) :- E(X, _), X < 2. @(X, P) :- @(X, T), P = min Q : { F(_, Q), Q > T }."),
    ("", "@(K, count()) :- E(K, X), F(X, _). @(K, count()) :- F(K, _)."),
    ("", "@(K, sum(X % 9)) :- E(K, X), (F(X, _); X < 2; X > 0)."),
    ("", "@(K, S) :- E(K, S), N = count : { F(K, T), T > S }, N < 2."),
    ("", "@(X, Y) :- E(X, Y). @(Y, Z) :- @(_, Y), b0(Y, Z), count : { F(_, T), T <= Z } < 4."),
];

pub(crate) const DECLARED: &[(&str, &str)] = &[
    ("", "@(3, 0). @(Y, D + 1) :- @(X, D), E(X, Y). @(X, A) <= @(X, B) :- B < A."),
    ("", "@(X, X) :- E(X, _). @(Y, L) :- @(X, L), F(X, Y). @(X, A) <= @(X, B) :- A <= B."),
    ("", "@(3, 0). @(Y, D + Y % 3 * (Y % 3)) :- @(X, D), E(X, Y). @(X, A) <= @(X, B) :- B <= A."),
    ("", "@(X, Y) :- E(X, Y). @(X, Z) :- @(X, Y), F(Y, Z). @(A, B) <= @(C, D) :- C <= A, B <= D."),
    ("", "@(X, Y) :- E(X, Y). @(X, Z) :- @(X, Y), b0(Y, Z). @(X, A) <= @(X, B) :- B = A + 2."),
    ("", "@(X, Y) :- E(X, Y). @(X, Z) :- @(X, Y), b0(Y, Z). @(X, A) <= @(X, B) :- F(A, B)."),
    ("", "@(X, Y) :- E(X, Y). @(X, Z) :- @(X, Y), @(Y, Z). @(A, Y) <= @(B, Y) :- !F(A, _), B < A."),
    ("", "@(X, Y) :- E(X, Y). @(_, A) <= @(_, B) :- A < B."),
    ("", "@(X, Y) :- E(X, Y). @(_, A) <= @(_, B) :- B <= A."),
    ("", "@(X, Y) :- E(X, Y). @(Y, Z) :- @(_, Y), b0(Y, Z). @(_, A) <= @(_, B) :- A <= B."),
    (
        "",
        "@(X, Y) :- E(X, Y). @(Z, A) :- @(X, A), b0(X, Z), @(Z, B), A != B. @(X, A) <= @(X, B) :- B < A.",
    ),
    (" choice-domain c1", "@(X, Y) :- E(X, Y)."),
    (" choice-domain c1", "@(9, 3). @(Y, Z) :- @(_, Y), b0(Y, Z). @(Y, Z) :- @(_, Y), E(Z, Y)."),
    (
        " choice-domain c0, c1",
        "@(9, 3). @(Y, Z) :- @(_, Y), b0(Y, Z). @(Y, Z) :- @(_, Y), E(Z, Y).",
    ),
    (" choice-domain c0, c1", "@(X, Y) :- E(X, Y). @(Y, Z) :- @(X, _), b0(X, Y), F(_, Z)."),
    (" eqrel", "@(X, Y) :- E(X, Y), X < Y. @(A, B) :- @(X, Y), X != Y, F(X, A), F(Y, B)."),
    (" eqrel", "@(X, Y) :- E(X, Y)."),
    (" eqrel", "@(X, Y) :- E(X, Y), X < Y. @(A, B) :- @(X, Y), F(X, A), F(Y, B)."),
    (" eqrel", "@(X, X) :- E(X, X). @(X, B) :- @(X, Y), F(Y, B), X != B."),
    (" eqrel", "@(X, Y) :- E(X, K), F(Y, K), X != Y."),
];
