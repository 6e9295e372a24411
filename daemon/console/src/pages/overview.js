// The first page: the daemon in a few figures, and the dependency graph.

import { h, refresh } from "../dom.js";
import { bytes, count, counted, duration, shortCount } from "../format.js";
import { dependencies } from "../graph/card.js";
import { notice, tile } from "../widgets.js";

/**
 * @param {AbortSignal} signal Fires when the page is left.
 * @returns {Page}
 */
export function overviewPage(signal) {
  const [tiles, alerts, picture] = [h("div", "tiles"), h("div", "stack"), dependencies(signal)];

  /** @param {Status} status */
  function update({ relations, commits, failures, sources, ...status }) {
    /** @type {(label: string, kind: string, noun: string) => HTMLElement} */
    const rows = (label, kind, noun) => {
      const group = relations.filter((relation) => relation.kind === kind);
      return tile(
        label,
        shortCount(group.reduce((sum, it) => sum + it.rows, 0)),
        `in ${counted(group.length, noun)}`,
      );
    };
    const latency = commits.count ? duration(commits.p50_ms / 1000) : "–";
    refresh(
      tiles,
      rows("Facts", "base", "base relation"),
      rows("Derived rows", "view", "view"),
      tile(
        "Commit latency",
        latency,
        commits.count ? `p99 ${duration(commits.p99_ms / 1000)}` : "no commit yet",
      ),
      tile("Memory", bytes(status.memory_bytes), `${bytes(status.disk_bytes)} on disk`),
      tile("Subscribers", count(status.subscribers), counted(sources.length, "source")),
    );
    const more = () => h("a", { href: "#/activity" }, "See Activity");
    refresh(
      alerts,
      failures.length > 0 &&
        notice("warning", `Expressions fail in ${counted(failures.length, "rule")}. `, more()),
      sources
        .filter((it) => it.error)
        .map((it) => notice("bad", `The source ${it.name} has a fault. `, more())),
    );
    picture.update(relations);
  }
  return {
    title: "Overview",
    element: h("div", "stack", alerts, tiles, picture.element),
    update,
  };
}
