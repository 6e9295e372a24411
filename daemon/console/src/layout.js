// Places the dependency graph: a column for each stratum, ordered to keep edges short and apart.

export const NODE = { width: 148, height: 48 };
const COLUMN_GAP = 64;
const MARGIN = { side: 36, top: 52, bottom: 24 };
/** The height that a node takes in its column, and that an edge takes in one that it only crosses. */
const ROOM = { node: NODE.height + 22, edge: 20 };
/** Past this many crossings, lanes would crowd the nodes out, so long edges pass under them. */
const MOST_CROSSINGS = 80;

/** @typedef {{column: number, y: number, relation?: Relation, before: Slot[], after: Slot[]}} Slot */
/** @typedef {{from: string, to: string, negative: boolean, path: string}} Edge */

/** @param {number} column */
export const columnX = (column) => MARGIN.side + column * (NODE.width + COLUMN_GAP);

/**
 * A node's `y` is its middle.
 * @param {Relation[]} relations
 */
export function layOut(relations) {
  const strata = [...new Set(relations.map((relation) => relation.stratum))].sort((a, b) => a - b);
  /** @type {Slot[][]} */
  const columns = strata.map(() => []);
  /** @type {(column: number, relation?: Relation) => Slot} */
  const add = (column, relation) => {
    const slot = { column, y: 0, relation, before: [], after: [] };
    columns[column].push(slot);
    return slot;
  };
  const nodes = new Map(relations.map((it) => [it.name, add(strata.indexOf(it.stratum), it)]));

  /** @param {string} name */
  const columnOf = (name) => nodes.get(name)?.column ?? Infinity;
  const crossings = relations.flatMap(({ name, reads }) =>
    reads.map((it) => Math.max(0, columnOf(name) - columnOf(it.relation) - 1)),
  );
  const isDense = crossings.reduce((sum, count) => sum + count, 0) > MOST_CROSSINGS;
  const routes = [];
  for (const [to, target] of nodes) {
    for (const { relation: from, negative } of target.relation?.reads ?? []) {
      const source = nodes.get(from);
      if (!source) continue;
      const slots = [source];
      for (let column = source.column + 1; column < target.column && !isDense; column++) {
        slots.push(add(column));
      }
      slots.push(target);
      for (let index = 1; index < slots.length && source.column < target.column; index++) {
        slots[index].before.push(slots[index - 1]);
        slots[index - 1].after.push(slots[index]);
      }
      routes.push({ from, to, negative, slots });
    }
  }

  const tallest = Math.max(0, ...columns.map(heightOf));
  for (const column of columns) stack(column, tallest);
  for (let pass = 0; pass < 4; pass++) {
    for (const column of columns) reorder(column, "before", tallest);
    for (const column of columns.toReversed()) reorder(column, "after", tallest);
  }
  for (const column of columns) reorder(column, "before", tallest);

  return {
    strata,
    isDense,
    nodes: [...nodes.values()],
    /** @type {Edge[]} */
    edges: routes.map(({ slots, ...edge }) => ({ ...edge, path: path(slots) })),
    width: columnX(columns.length) - COLUMN_GAP + MARGIN.side,
    height: MARGIN.top + tallest + MARGIN.bottom,
  };
}

/** @param {Slot} slot */
const roomOf = (slot) => (slot.relation ? ROOM.node : ROOM.edge);

/** @param {Slot[]} column */
const heightOf = (column) => column.reduce((sum, slot) => sum + roomOf(slot), 0);

/**
 * Sorts a column by the mean height of each slot's neighbours on one side.
 * @param {Slot[]} column
 * @param {"before" | "after"} side
 * @param {number} tallest
 */
function reorder(column, side, tallest) {
  for (const slot of column) {
    if (slot[side].length)
      slot.y = slot[side].reduce((sum, { y }) => sum + y, 0) / slot[side].length;
  }
  column.sort((a, b) => a.y - b.y);
  stack(column, tallest);
}

/**
 * Moves each slot as near its `y` as the others leave room for.
 * @param {Slot[]} column
 * @param {number} tallest
 */
function stack(column, tallest) {
  let [top, needed] = [MARGIN.top, heightOf(column)];
  for (const slot of column) {
    const room = roomOf(slot);
    top = Math.min(Math.max(top, slot.y - room / 2), MARGIN.top + tallest - needed);
    slot.y = top + room / 2;
    top += room;
    needed -= room;
  }
}

/** @param {Slot[]} slots */
function path([first, ...rest]) {
  let [x, y] = [columnX(first.column) + NODE.width, first.y];
  if (rest[0] === first) return `M${x - 44} ${y - NODE.height / 2}c-4 -20 30 -20 26 -1`;
  if (rest[0].column === first.column) {
    // The two directions of a mutual recursion take different arcs.
    const [reach, shift] = rest[0].y > y ? [34, 12] : [22, -12];
    return `M${x} ${y + shift}C${x + reach} ${y + shift} ${x + reach} ${rest[0].y + shift} ${x + 1} ${rest[0].y + shift}`;
  }
  let text = `M${x} ${y}`;
  for (const slot of rest) {
    const left = columnX(slot.column);
    const middle = (x + left) / 2;
    text += `C${middle} ${y} ${middle} ${slot.y} ${left - 1} ${slot.y}`;
    [x, y] = [left + NODE.width, slot.y];
    if (!slot.relation) text += `H${x}`;
  }
  return text;
}
