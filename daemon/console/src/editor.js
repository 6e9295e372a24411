// A text area over a coloured copy of its text, which also marks each diagnostic at its place.

import { fill, h } from "./dom.js";
import { span, tokens } from "./highlight.js";

/** A longer text is not coloured, so that typing stays quick. */
const COLOURED_UP_TO = 100_000;

/** @param {import("./dom.js").Attributes} attributes For the text area. */
export function editor(attributes) {
  const area = h("textarea", {
    spellcheck: "false",
    autocapitalize: "off",
    wrap: "off",
    ...attributes,
  });
  const copy = h("div", { class: "lines", "aria-hidden": "true" });
  /** What each line of the copy shows, so that only those that differ are drawn again. */
  let drawn = /** @type {string[]} */ ([]);
  area.addEventListener("input", () => draw([]));

  /** @param {Diagnostic[]} diagnostics */
  function draw(diagnostics) {
    const text = area.value;
    /** @type {[string, string][][]} */
    const lines = [[]];
    for (const [kind, token] of text.length > COLOURED_UP_TO ? [["plain", text]] : tokens(text)) {
      token.split("\n").forEach((part, index) => {
        if (index > 0) lines.push([]);
        lines[lines.length - 1].push([kind, part]);
      });
    }
    const marks = new Map(diagnostics.toReversed().map((it) => [lineOf(it), it]));
    const keys = lines.map((line, index) => JSON.stringify([line, marks.get(index)]));
    while (copy.children.length > lines.length) copy.lastChild?.remove();
    lines.forEach((line, index) => {
      if (keys[index] === drawn[index]) return;
      const [element, mark] = [
        copy.children[index] ?? copy.appendChild(h("div")),
        marks.get(index),
      ];
      element.className = mark?.severity ?? "";
      fill(
        element,
        line.map(([kind, part]) => span(kind, part)),
        mark && marking(mark),
      );
    });
    drawn = keys;
  }

  /**
   * The index of a diagnostic's line, or -1. A text that was bundled from several files gives the
   * lines of those files, so the excerpt has the last word.
   * @param {Diagnostic} diagnostic
   */
  function lineOf({ line, excerpt }) {
    const lines = area.value.replaceAll("\t", " ").split("\n");
    const [source] = excerpt.split("\n");
    return lines[line - 1]?.includes(source)
      ? line - 1
      : lines.findIndex((text) => text.includes(source));
  }

  /** @param {Diagnostic} diagnostic */
  function marking(diagnostic) {
    const letters = [...(area.value.split("\n")[lineOf(diagnostic)] ?? "")];
    const [start, length] = [
      diagnostic.column - 1,
      diagnostic.excerpt.match(/\^+$/)?.[0].length ?? 1,
    ];
    const marked = h("u", {}, letters.slice(start, start + length).join("") || " ");
    return [
      h("span", "underline", letters.slice(0, start).join(""), marked),
      h("span", "message", diagnostic.message),
    ];
  }

  return {
    element: h("div", "editor", h("div", "sheet", copy, area)),
    area,
    lineOf,
    mark: draw,
    /** @param {string} text */
    set(text) {
      area.value = text;
      draw([]);
    },
    /** @param {Diagnostic} diagnostic */
    reveal(diagnostic) {
      const line = lineOf(diagnostic);
      if (line < 0) return;
      const lines = area.value.split("\n");
      const at = [
        ...lines.slice(0, line),
        [...lines[line]].slice(0, diagnostic.column - 1).join(""),
      ].join("\n").length;
      area.focus({ preventScroll: true });
      area.setSelectionRange(at, at);
      copy.children[line].scrollIntoView({ block: "nearest" });
    },
  };
}
