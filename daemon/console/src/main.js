// The frame around the pages: which one is shown, the daemon's state, and signing in.

import { address } from "./address.js";
import { isRefusal, token } from "./daemon.js";
import { fill, h, refresh } from "./dom.js";
import { closeDrawer, drawer } from "./drawer.js";
import { count } from "./format.js";
import { monitor, needsToken, poke, watch } from "./monitor.js";
import { activityPage } from "./pages/activity.js";
import { overviewPage } from "./pages/overview.js";
import { programPage } from "./pages/program.js";
import { queryPage } from "./pages/query.js";
import { relationPage } from "./pages/relation.js";
import { scopePage } from "./pages/scope.js";
import { checkProof } from "./proof.js";
import { UNSCOPED_PAGES, sidebar } from "./sidebar.js";
import { compose } from "./transaction.js";
import { empty, guardedButton, icon, notice } from "./widgets.js";

const [title, state, controls] = [h("h1"), h("div"), h("div", "row")];
const [banner, content, side] = [h("div", "banner"), h("main"), sidebar()];
/** @type {Page | null} */
let page = null;
let shown = new AbortController();
/** What the page in view was made for. It is made again when this changes. */
let shownFor = "";

/**
 * @param {Status} status
 * @param {AbortSignal} signal
 * @returns {Page}
 */
function route({ scoped }, signal) {
  const [, kind, name = ""] = address().path.split("/");
  if (scoped && UNSCOPED_PAGES.includes(`#/${kind}`)) {
    const element = empty("This page needs a token that may read every relation.");
    return { title: "Not for this token", element };
  }
  const overview = () => (scoped ? scopePage() : overviewPage(signal));
  if (kind === "query") return queryPage(signal);
  if (kind === "program") return programPage();
  if (kind === "activity") return activityPage(signal);
  if (kind !== "relation") return overview();
  try {
    return relationPage(decodeURIComponent(name), signal);
  } catch {
    return overview();
  }
}

/** @returns {Page} */
function signInPage() {
  closeDrawer();
  const field = h("input", {
    type: "password",
    "aria-label": "Token",
    placeholder: "Token",
    required: true,
    pattern: "[ -~]+",
  });
  /** @param {Event} event */
  const onsubmit = (event) => {
    event.preventDefault();
    signIn(field.value.trim());
  };
  const form = h(
    "form",
    { class: "card sign-in stack", onsubmit },
    h("h2", {}, "This daemon needs a token"),
    h("p", "hint", "Give one of its tokens. It is kept until this tab is closed."),
    token.get() && notice("bad", "That token is wrong."),
    field,
    h("button", "primary", "Sign in"),
  );
  queueMicrotask(() => field.focus());
  return { title: "Sign in", element: form };
}

/** @param {string | null} value */
function signIn(value) {
  token.set(value);
  shownFor = "";
  poke();
}

/**
 * @param {Status | null} status
 * @returns {[label: string, explanation: string]}
 */
function trouble(status) {
  if (needsToken()) return ["signed out", ""];
  if (isRefusal(monitor.error)) return ["unavailable", monitor.error.message];
  if (monitor.error) return ["offline", "The daemon does not answer. The console keeps trying."];
  return status && status.state !== "ok"
    ? [status.state.replace("_", " "), status.problem ?? ""]
    : ["", ""];
}

function render() {
  const status = needsToken() ? null : monitor.status;
  const [label, explanation] = trouble(status);
  refresh(
    state,
    h("span", label ? "state bad" : "state", label || `version ${count(status?.version ?? 0)}`),
  );
  refresh(banner, explanation && notice("bad", explanation));
  side.update(status);

  const wanted = status
    ? `${status.access} ${status.scoped} ${address().path}`
    : needsToken()
      ? "sign in"
      : "";
  if (wanted !== shownFor) {
    shownFor = wanted;
    shown.abort();
    shown = new AbortController();
    page = status ? route(status, shown.signal) : needsToken() ? signInPage() : null;
    fill(content, page?.element);
    content.scrollTop = 0;
    title.textContent = page?.title ?? "";
    document.title = page ? `${page.title} · Tidelog` : "Tidelog";
    fill(
      controls,
      status &&
        token.get() &&
        h("button", { onclick: () => signIn(null) }, icon("lock"), `Sign out (${status.access})`),
      status &&
        guardedButton(
          "write",
          { class: "primary", onclick: () => compose() },
          icon("plus"),
          "Transaction",
        ),
    );
  }
  if (status) page?.update?.(status);
  if (status) checkProof(status.version);
}

const header = h("header", "top", title, state, controls);
fill(document.body, side.element, h("div", "middle", header, banner, content), drawer);
addEventListener("hashchange", render);
addEventListener("keydown", (event) => event.key === "Escape" && closeDrawer());
watch(render);
