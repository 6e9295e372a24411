// The panel at the right, which holds a proof or a transaction beside the page.

import { fill, h } from "./dom.js";
import { icon } from "./widgets.js";

export const drawer = h("aside", { class: "drawer", hidden: true, tabindex: -1 });

/** @type {Element | null} */
let opener = null;

/**
 * @param {string} title
 * @param {HTMLElement} content
 */
export function openDrawer(title, content) {
  if (!drawer.contains(document.activeElement)) opener = document.activeElement;
  const close = h(
    "button",
    { class: "quiet", "aria-label": "Close", onclick: closeDrawer },
    icon("close"),
  );
  fill(drawer, h("header", {}, h("h2", {}, title), close), h("div", "content", content));
  drawer.setAttribute("aria-label", title);
  drawer.hidden = false;
  drawer.focus();
}

export function closeDrawer() {
  if (drawer.hidden) return;
  drawer.hidden = true;
  fill(drawer);
  if (opener instanceof HTMLElement) opener.focus();
}
