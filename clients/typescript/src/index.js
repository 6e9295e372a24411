export { connect } from "./client.js";
export * from "./errors.js";
export { parse } from "./parse.js";
export { Float, objects, stringify } from "./values.js";
