// The package as a type checker sees it. A JavaScript module cannot re-export types.

export * from "./index.js";
export type * from "./answers.js";
export type * from "./requests.js";
export type { Client } from "./client.js";
export type { Mirror } from "./mirror.js";
export type { Subscription } from "./subscription.js";
export type { Transaction } from "./transaction.js";
