// Places the dependency graph: a band for each stratum from the top down, wrapped into rows, and
// ordered to keep edges short and apart.

export const NODE_HEIGHT = 38;
const GAP = { node: 16, lane: 7, row: 22, band: 34 };
const MARGIN = { left: 48, right: 24, band: 9 };
/** The width of nodes that a row may always hold, and the shape of window that wider rows aim at. */
const [ROW_WIDTH, ASPECT] = [1000, 1.6];
/** How much wider the picture is than its fullest row, so that edges can run straighter. */
const SLACK = 1.08;
/** A picture that would leave such a window's height unused gets more room between its rows. */
const WINDOW = { width: 1000, height: 530 };
/** Past this many lanes, long edges pass under the nodes. */
const MOST_LANES = 8000;
const SWEEPS = 12;

/**
 * A node, or a lane in which edges cross a row. `x` is its middle.
 * @typedef {{row: number, x: number, width: number, isLane: boolean, above: Slot[], below: Slot[]}} Slot
 */
/** @typedef {{from: string, to: string, negative: boolean}} Edge */

/**
 * @param {Relation[]} relations
 * @param {(relation: Relation) => number} widthOf
 */
export function layOut(relations, widthOf) {
  const names = new Set(relations.map((it) => it.name));
  const edges = relations.flatMap(({ name, reads }) =>
    reads
      .filter((it) => names.has(it.relation))
      .map(({ relation, negative }) => ({ from: relation, to: name, negative })),
  );
  const strata = [...new Set(relations.map((it) => it.stratum))].sort((a, b) => a - b);
  const bands = strata.map((stratum) => relations.filter((it) => it.stratum === stratum));

  // A first placing with one row for each band tells which nodes belong near each other.
  const draft = place(bands, edges, widthOf, false);
  const lengths = bands.map((band) => band.reduce((sum, it) => sum + widthOf(it) + GAP.node, 0));
  const counts = rowCounts(lengths);
  const wrapped = bands.map((band, index) => {
    const sorted = band.toSorted((a, b) => draft.slotOf(a.name).x - draft.slotOf(b.name).x);
    const count = counts[index];
    return Array.from({ length: count }, (_, row) => sorted.filter((_, at) => at % count === row));
  });
  const { slotOf, routes, width } = place(wrapped.flat(), edges, widthOf, true);

  /** @type {number[]} Of each row. */
  const tops = [];
  const stretch = gapStretch(counts, width);
  let y = MARGIN.band;
  const boxes = wrapped.map((rows, index) => {
    if (index > 0) y += GAP.band * stretch;
    const top = y;
    rows.forEach((_, row) => {
      if (row > 0) y += GAP.row * stretch;
      tops.push(y);
      y += NODE_HEIGHT;
    });
    return { stratum: strata[index], y: top - MARGIN.band, height: y - top + 2 * MARGIN.band };
  });
  return {
    bands: boxes,
    nodes: relations.map((relation) => {
      const { x, width, row } = slotOf(relation.name);
      return { relation, x: x - width / 2, y: tops[row], width };
    }),
    edges: edges.map((edge, index) => ({ ...edge, path: path(routes[index], tops) })),
    width: MARGIN.left + width + MARGIN.right,
    height: y + MARGIN.band,
  };
}

/**
 * The rows for each band, with which the picture comes nearest to a window's shape.
 * @param {number[]} lengths Of each band's nodes, side by side.
 */
function rowCounts(lengths) {
  for (let limit = ROW_WIDTH; ; limit *= 1.05) {
    const counts = lengths.map((length) => Math.ceil(length / limit));
    const height = counts.reduce((sum, count) => sum + count * (NODE_HEIGHT + GAP.band), 0);
    if (limit >= height * ASPECT || counts.every((count) => count === 1)) return counts;
  }
}

/**
 * How much larger than `GAP` the room between rows is.
 * @param {number[]} counts Of each band's rows.
 * @param {number} width
 */
function gapStretch(counts, width) {
  const rows = counts.reduce((sum, count) => sum + count, 0);
  const gaps = (counts.length - 1) * GAP.band + (rows - counts.length) * GAP.row;
  const spare = WINDOW.height * Math.max(1, width / WINDOW.width) - rows * NODE_HEIGHT;
  // Wider pictures have flatter edges, which need the room whatever the height.
  return Math.max(1, width / 1800, Math.min(2.2, spare / Math.max(1, gaps)));
}

/**
 * Gives each node its place in its row, and each edge the slots that it goes through.
 * @param {Relation[][]} groups The nodes of each row.
 * @param {Edge[]} edges
 * @param {(relation: Relation) => number} widthOf
 * @param {boolean} wantsLanes
 */
function place(groups, edges, widthOf, wantsLanes) {
  /** @type {Slot[][]} */
  const rows = groups.map(() => []);
  /** @type {(row: number, width: number) => Slot} */
  const add = (row, width) => {
    const slot = { row, x: 0, width, isLane: width === 0, above: [], below: [] };
    rows[row].push(slot);
    return slot;
  };
  const nodes = new Map(
    groups.flatMap((group, row) => group.map((it) => [it.name, add(row, widthOf(it))])),
  );
  const slotOf = (/** @type {string} */ name) => /** @type {Slot} */ (nodes.get(name));

  /** @type {Map<string, Slot>} The edges of one kind from one relation share their lanes. */
  const lanes = new Map();
  const routes = edges.map(({ from, to, negative }) => {
    const [source, target] = [slotOf(from), slotOf(to)];
    const [slots, step] = [[source], Math.sign(target.row - source.row)];
    const hasLanes = wantsLanes && lanes.size < MOST_LANES;
    for (let row = source.row + step; hasLanes && row !== target.row; row += step) {
      const key = `${row} ${negative} ${from}`;
      const lane = lanes.get(key) ?? add(row, 0);
      lanes.set(key, lane);
      slots.push(lane);
    }
    slots.push(target);
    for (let index = 1; index < slots.length && source !== target; index++) {
      const [upper, lower] = slots.slice(index - 1, index + 1).sort((a, b) => a.row - b.row);
      if (upper.below.includes(lower)) continue;
      upper.below.push(lower);
      lower.above.push(upper);
    }
    return slots;
  });

  const width =
    SLACK * Math.max(0, ...rows.map((row) => row.reduce((sum, it) => sum + roomOf(it), 0)));
  for (const row of rows) {
    for (const slot of row) slot.x = MARGIN.left + width / 2;
    spread(row, width);
  }
  for (let sweep = 0; sweep < SWEEPS; sweep++) {
    for (const row of rows.toReversed()) align(row, (slot) => slot.below, width);
    for (const row of rows) align(row, (slot) => slot.above, width);
  }
  for (let sweep = 0; sweep < SWEEPS; sweep++)
    for (const row of rows) align(row, (slot) => [...slot.above, ...slot.below], width);
  return { slotOf, routes, width };
}

/** @param {Slot} slot */
const roomOf = (slot) => slot.width + (slot.isLane ? GAP.lane : GAP.node);

/**
 * Sorts a row by the mean place of each slot's neighbours.
 * @param {Slot[]} row
 * @param {(slot: Slot) => Slot[]} neighboursOf
 * @param {number} width
 */
function align(row, neighboursOf, width) {
  for (const slot of row) {
    const others = neighboursOf(slot);
    if (others.length) slot.x = others.reduce((sum, { x }) => sum + x, 0) / others.length;
  }
  row.sort((a, b) => a.x - b.x);
  spread(row, width);
}

/**
 * Moves slots apart by the least that gives each its room: those that collide move as one run.
 * @param {Slot[]} row
 * @param {number} width
 */
function spread(row, width) {
  /** @type {{shifts: number, count: number}[]} A shift is from where a packed row has the slot. */
  const runs = [];
  let used = 0;
  const packed = row.map((slot) => {
    const x = MARGIN.left + used + roomOf(slot) / 2;
    used += roomOf(slot);
    const run = { shifts: slot.x - x, count: 1 };
    for (let last; (last = runs.at(-1)) && last.shifts / last.count > run.shifts / run.count;) {
      run.shifts += last.shifts;
      run.count += last.count;
      runs.pop();
    }
    runs.push(run);
    return x;
  });
  let index = 0;
  for (const { shifts, count } of runs) {
    const shift = Math.max(0, Math.min(width - used, shifts / count));
    for (const end = index + count; index < end; index++) row[index].x = packed[index] + shift;
  }
}

/**
 * @param {Slot[]} slots
 * @param {number[]} tops
 */
function path([first, ...rest], tops) {
  /** Where an edge meets a slot: towards its other end, so that a node's edges fan out. */
  const port = (/** @type {Slot} */ slot, /** @type {Slot} */ other) =>
    Math.round(slot.x + Math.tanh((other.x - slot.x) / 250) * slot.width * 0.42);
  const [top, next] = [tops[first.row], rest[0]];
  if (next === first) return `M${first.x + first.width / 2} ${top + 10}c13 -4 13 20 1 17`;
  if (next.row === first.row) {
    // The two directions of a mutual recursion pass above and below.
    const [y, reach] = next.x > first.x ? [top, -20] : [top + NODE_HEIGHT, 20];
    const [from, to] = [port(first, next), port(next, first)];
    return `M${from} ${y}C${from} ${y + reach} ${to} ${y + reach} ${to} ${y}`;
  }
  const [enter, leave] = next.row > first.row ? [0, NODE_HEIGHT] : [NODE_HEIGHT, 0];
  let [last, x, y] = [first, port(first, next), top + leave];
  let text = `M${x} ${y}`;
  for (const slot of rest) {
    const [toX, toY] = [port(slot, last), tops[slot.row] + enter];
    const middle = (y + toY) / 2;
    text += `C${x} ${middle} ${toX} ${middle} ${toX} ${toY}`;
    [last, x, y] = [slot, toX, tops[slot.row] + leave];
    if (slot.isLane) text += `V${y}`;
  }
  return text;
}
