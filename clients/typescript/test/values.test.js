// Values and answers as text, with no daemon.

import assert from "node:assert/strict";
import { test } from "node:test";
import { runInNewContext } from "node:vm";

import { Float, objects, parse, stringify } from "../src/index.js";
import { answerParts } from "../src/parts.js";
import { all } from "./daemon.js";

test("each value has one spelling, and reads back as itself", () => {
  const pairs = [
    ["7", 7],
    ["9007199254740991", 2 ** 53 - 1],
    ["9007199254740992", 2n ** 53n],
    ["-9223372036854775808", -(2n ** 63n)],
    ["18446744073709551615", 2n ** 64n - 1n],
    ["7.0", new Float(7)],
    ["-9007199254740994.0", new Float(-(2 ** 53) - 2)],
    ["1e+20", new Float(1e20)],
    ["1.7976931348623157e+308", new Float(Number.MAX_VALUE)],
    ["0.30000000000000004", 0.1 + 0.2],
    ["5e-324", Number.MIN_VALUE],
    ['{"float":"-inf"}', -Infinity],
    ['{"float":"nan"}', NaN],
    ['"7.0 \\" 1e20, \\\\"', '7.0 " 1e20, \\'],
    ['"{\\"float\\":\\"inf\\"}"', '{"float":"inf"}'],
    ["[null,true,false]", [null, true, false]],
    ['{"$Fork":[{"$Leaf":[]},2.0]}', { $Fork: [{ $Leaf: [] }, new Float(2)] }],
  ];
  for (const [json, value] of pairs) {
    assert.deepEqual(parse(json), value);
    assert.equal(stringify(value), json);
  }
  const [texts, values] = [0, 1].map((side) => pairs.map((pair) => pair[side]));
  assert.deepEqual(parse(`[${texts.join(", ")}]`), values);
  assert.deepEqual(parse('{"b": 1.00, "1": 2E0}'), { b: new Float(1), 1: new Float(2) });
  const document = '{"a\\"":[[],{},3.0],"__proto__":4.0,"float":"inf"}';
  assert.equal(stringify(parse(document)), document);
});

test("many whole floats each keep their place", () => {
  const values = Array.from({ length: 50_000 }, (_, n) => (n % 3 ? new Float(n) : n));
  assert.deepEqual(parse(stringify(values)), values);
});

test("text that is not JSON is refused", () => {
  for (const text of ["[01.0]", "[1.e3]", "[1e]", "[7.0", "[1.0.0]", "[-.0]", '"7.0'])
    assert.throws(() => parse(text), SyntaxError, text);
  assert.throws(() => parse("[1e999]"), RangeError);
});

test("a branch may nest as deeply as the daemon allows", () => {
  const json = `${'{"$Cons":[1.0,'.repeat(2000)}null${"]}".repeat(2000)}`;
  assert.equal(stringify(parse(json)), json);
});

test("what would arrive as another value is refused", () => {
  const cycle = [];
  cycle.push(cycle);
  const tooLarge = [2 ** 53, -1e300, 2n ** 64n, -(2n ** 63n) - 1n, new Date(NaN), cycle];
  for (const value of tooLarge) assert.throws(() => stringify([value]), RangeError);
  const others = [undefined, new Array(1), "\ud83d", { "\udc00": 1 }, Symbol(), () => {}];
  for (const value of [...others, new Map(), new Uint8Array(1), Promise.resolve(), Object(1)])
    assert.throws(() => stringify([value]), TypeError);
});

test("a time is its milliseconds, and any plain object is a row", () => {
  assert.equal(stringify([new Date(5000), 7n, -0]), "[5000,7,0]");
  assert.equal(stringify(runInNewContext("({ a: [1], b: undefined })")), '{"a":[1]}');
  assert.deepEqual(objects({ columns: ["A", "B"], rows: [[1, null]] }), [{ A: 1, B: null }]);
});

test("an answer is read wherever its chunks end, and one that is cut short is refused", async () => {
  const rows = [
    ['a\\"]', [1, null]],
    ["\\", { $Leaf: [new Float(2)] }],
  ];
  const answer = { columns: ["rows"], count: 2, warnings: ['"rows":['], rows };
  const json = stringify(answer);
  assert.deepEqual(await all(answerParts([...json])), [answer]);
  await assert.rejects(all(answerParts([json.slice(0, -2)])), /cut short/);
});
