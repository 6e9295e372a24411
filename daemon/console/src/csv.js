// Rows as CSV (RFC 4180), in which no cell runs as a spreadsheet's formula.

import { kindOf, spell } from "./values.js";

/** A spreadsheet may skip blank and invisible characters, and reads full-width signs as signs. */
const FORMULA = /^[\s\p{Cc}\p{Cf}]*[=+\-@\t\r\n\uff1d\uff0b\uff0d\uff20]/u;
/** Some spreadsheets also split at a semicolon or a tab. */
const NEEDS_QUOTES = /^$|[",;\t\r\n]|^\s|\s$/;

/** @param {string} text */
function textCell(text) {
  const inert = FORMULA.test(text) ? `'${text}` : text;
  return NEEDS_QUOTES.test(inert) ? `"${inert.replaceAll('"', '""')}"` : inert;
}

/** @param {Value} value */
function cell(value) {
  if (value === null) return "";
  if (kindOf(value) === "number" && Number.isFinite(Number(value))) return spell(value);
  return textCell(typeof value === "string" ? value : spell(value));
}

/**
 * A lone empty cell is quoted, as readers skip a blank line.
 * @param {string[]} cells
 */
const line = (cells) => `${cells.join(",") || '""'}\r\n`;

/** @param {string[]} names */
export const csvHeading = (names) => line(names.map(textCell));

/** @param {Row} row */
export const csvRow = (row) => line(row.map(cell));
