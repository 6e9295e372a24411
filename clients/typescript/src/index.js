export { connect } from "./client.js";
export * from "./errors.js";
export { Float, objects, parse, stringify } from "./values.js";
