// Calls to the server, and what the page says and looks like when they fail.

import { byId } from "./dom.js";

const POLL_TIMEOUT_MS = 5000;
const ACTION_TIMEOUT_MS = 300_000; // the first traffic on a large lab waits for its optimum
const ACTION_ERROR_MS = 10_000;
const GONE = 410;
const SILENT = "routerlab view does not answer: it or its lab has stopped, or the connection is "
  + "broken. If you start it again, open its new address.";

// The token is the URL's fragment, which a browser sends to no server by itself.
async function call(path, body) {
  let response, answer;
  try {
    response = await fetch(`api/${path}`, {
      method: body ? "POST" : "GET",
      headers: {
        Authorization: `Bearer ${encodeURIComponent(location.hash.slice(1))}`,
        "Content-Type": "application/json",
      },
      body: body && JSON.stringify(body),
      signal: AbortSignal.timeout(body ? ACTION_TIMEOUT_MS : POLL_TIMEOUT_MS),
    });
    answer = await response.json();
  } catch {
    throw new Error(SILENT);
  }
  if (!response.ok) throw Object.assign(new Error(answer.error), { status: response.status });
  return answer;
}

// Its state is "connecting", "live", "not connected", or for good "lab stopped".
export class Connection {
  state = "connecting";

  get isOver() {
    return this.state === "lab stopped";
  }

  // Undefined if it fails. `isCurrent` tells whether the outcome still counts when it comes.
  async read(path, isCurrent = () => true) {
    try {
      const answer = await call(path);
      return isCurrent() && !this.isOver ? answer : undefined;
    } catch (error) {
      if (isCurrent()) this.fail(error);
      return undefined;
    }
  }

  goLive() {
    if (this.state !== "live") this.enter("live", "");
  }

  async act(path, body) {
    try {
      await call(path, body);
      if (this.state === "live") this.enter("live", "");
    } catch (error) {
      if (!error.status || error.status === GONE) return this.fail(error);
      if (this.state !== "live") return;
      this.enter("live", `That was not done: ${error.message}`);
      this.expiry = setTimeout(() => this.enter("live", ""), ACTION_ERROR_MS);
    }
  }

  fail({ status, message }) {
    if (this.isOver) return;
    if (status !== GONE) return this.enter("not connected", message);
    this.enter("lab stopped", `The lab has stopped (${message}). This is its last known state.`);
    call("end-seen", {}).catch(() => {}); // the server waits for this before it exits
  }

  enter(state, problem) {
    clearTimeout(this.expiry);
    this.state = state;
    const isStale = state !== "live";
    if (byId("problem").textContent !== problem) byId("problem").textContent = problem;
    byId("problem").hidden = !problem;
    byId("status").textContent = state;
    byId("status").classList.toggle("live", !isStale);
    document.body.classList.toggle("stale", isStale);
    for (const control of document.querySelectorAll("input, select")) control.disabled = isStale;
    document.querySelector("main").inert = isStale;
  }
}
