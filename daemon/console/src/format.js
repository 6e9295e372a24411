// Figures as people read them.

const whole = new Intl.NumberFormat("en");
const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });
const threeDigits = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });

/** @param {number} number */
export const count = (number) => whole.format(number);

/** @param {number} number */
export const shortCount = (number) => (number < 100_000 ? whole : compact).format(number);

/**
 * @param {number} number
 * @param {string} noun
 */
export const counted = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;

/** @param {number} number */
export function bytes(number) {
  const power = Math.min(4, Math.floor(Math.log10(Math.max(1, number)) / 3));
  return `${threeDigits.format(number / 1000 ** power)} ${["B", "kB", "MB", "GB", "TB"][power]}`;
}

/** @type {[number, string][]} */
const TIME_UNITS = [
  [86_400, "days"],
  [3600, "h"],
  [60, "min"],
  [1, "s"],
  [1e-3, "ms"],
];

/** @param {number} seconds */
export function duration(seconds) {
  if (seconds === 0) return "0 s";
  const [size, unit] = TIME_UNITS.find(([size]) => seconds >= size) ?? [1e-6, "µs"];
  return `${threeDigits.format(seconds / size)} ${unit}`;
}
