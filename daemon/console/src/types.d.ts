// The parts of the HTTP API's answers that the console reads.

type Access = "read" | "write" | "admin";

interface Status {
  version: number;
  state: string;
  problem?: string;
  release: string;
  uptime_seconds: number;
  workers: number;
  processes: number;
  dialect: string;
  access: Access;
  /** Whether the token may read only some relations. */
  scoped?: boolean;
  subscribers: number;
  memory_bytes: number;
  disk_bytes: number;
  relations: Relation[];
  failures: (Citation & { count: number; messages: string[] })[];
  sources: Source[];
  commits: Commits;
  profile?: {
    rules: (Citation & Cost)[];
    indexes: ({ relation: string; key: number[] } & Cost)[];
  };
}

interface Relation {
  name: string;
  kind: "base" | "view";
  rows: number;
  inline: boolean;
  columns: Column[];
  stratum: number;
  recursive: boolean;
  reads: { relation: string; negative: boolean }[];
}

interface Column {
  name: string;
  /** `any` if undeclared. It ends in `?` if a declared column takes `nil`. */
  type: string;
}

interface Source {
  name: string;
  kind: string;
  state: string;
  position: string | null;
  lag_seconds: number | null;
  lag_bytes: number | null;
  error: string | null;
  transactions: number;
  skipped: number;
  null_rows: Record<string, number>;
}

interface Commits {
  count: number;
  refused: number;
  p50_ms: number;
  p99_ms: number;
  engine_p50_ms: number;
  engine_p99_ms: number;
}

interface Citation {
  rule: string;
  file: string;
  line: number;
}

interface Cost {
  seconds: number;
  rows: number;
  bytes: number;
}

interface Diagnostic {
  severity: "error" | "warning";
  file: string;
  line: number;
  column: number;
  message: string;
  help: string | null;
  excerpt: string;
}

interface Problem {
  code: string;
  message: string;
  diagnostics?: Diagnostic[];
  warnings?: string[];
}

/** A value of a row. It is never a JavaScript number, which could not hold 64 bits. */
interface Value {
  kind: "string" | "number" | "nil" | "record";
  /** As a table shows it. */
  text: string;
  /** As a fact or a goal spells it. */
  spelling: string;
  /** As a request holds it. */
  json: unknown;
}

interface JSON {
  rawJSON?: (text: string) => unknown;
}

interface Goal {
  q: string;
  params?: unknown[];
}

interface Query extends Goal {
  rules?: string;
  order?: string[];
  sort?: boolean;
}

interface Answer {
  version: number;
  columns: string[];
  count: number;
  warnings?: string[];
  rows: Value[][];
}

interface Change {
  op: "insert" | "retract";
  relation: string;
  row: Value[];
}

interface Edit {
  op: "insert" | "retract";
  fact: string;
}

interface Receipt {
  version: number;
  inserted: number;
  retracted: number;
  changes?: Change[];
  inverse?: Change[];
  warnings?: string[];
}

type StreamLine =
  Change | { op: "commit" | "heartbeat"; version: number } | { op: "begin" | "error" };

interface ProofNode extends Partial<Citation> {
  fact: string;
  kind: "derived" | "base" | "stated" | "absent" | "aggregate";
  version?: number;
  conditions?: string[];
  premises?: ProofNode[];
  matches?: number;
  superseded?: boolean;
  id?: number;
  see?: number;
  warnings?: string[];
}

interface WhyNot {
  fact: string;
  version: number;
  base: boolean;
  warnings?: string[];
  rules: (Citation & {
    satisfied: string[];
    blocked: string | null;
    reason: string;
    untried: string[];
  })[];
}

/** What fills the middle of the window. */
interface Page {
  title: string;
  element: HTMLElement;
  /** Called with each new status, the first time just after the page is shown. */
  update?: (status: Status) => void;
}
