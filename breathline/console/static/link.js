// The connection to the server, which mends itself.

import { absorb, state } from "./state.js";

const QUIET_MS = 6000; // the server speaks four times a second
const RETRY_MS = 1500;
const REQUEST_MS = 15000;

let socket = null;
let view = "{}";
let sentView = null;

export function connect(onChange) {
  const ours = new WebSocket(new URL("/ws", location.href.replace(/^http/, "ws")));
  let watchdog = setTimeout(lost, QUIET_MS);
  [socket, sentView] = [ours, null];
  ours.onclose = lost;
  ours.onmessage = ({ data }) => {
    clearTimeout(watchdog);
    watchdog = setTimeout(lost, QUIET_MS);
    absorb(JSON.parse(data));
    onChange();
  };

  function lost() {
    clearTimeout(watchdog);
    ours.onclose = ours.onmessage = null;
    ours.close();
    state.online = false;
    onChange();
    setTimeout(retry, RETRY_MS);
  }

  // A refused WebSocket does not say why, so ask first whether the server is up and knows us.
  async function retry() {
    const signal = AbortSignal.timeout(QUIET_MS);
    const answer = await fetch("/api/v1/status", { method: "HEAD", signal }).catch(() => null);
    if (answer?.status === 401) location.assign("/login");
    else if (answer?.ok) connect(onChange);
    else setTimeout(retry, RETRY_MS);
  }
}

// Tells the server whose waveforms are on screen, and whether the roster is.
export function watch(tiles, subject, roster) {
  view = JSON.stringify({ tiles, subject, roster });
  if (view !== sentView && socket?.readyState === WebSocket.OPEN) {
    socket.send(view);
    sentView = view;
  }
}

// Resolves to an `answer` or a `failure`, which is `final` if trying again cannot help. What
// is `unsaved` waits in the recorder's memory for its disk.
export async function ask(route, body, patienceMs = REQUEST_MS) {
  const unreachable = { failure: { error: "The recorder cannot be reached.", final: false } };
  if (!state.online) return unreachable;
  try {
    const response = await fetch(`/api/v1/${route}`, {
      method: "POST",
      headers: { "Content-Type": "application/json" },
      body: JSON.stringify(body),
      signal: AbortSignal.timeout(patienceMs),
    });
    const answer = response.status === 204 ? null : await response.json();
    if (response.ok) return { answer, failure: null, unsaved: response.status === 202 };
    return { failure: { error: answer.error, final: response.status < 500 } };
  } catch {
    return unreachable;
  }
}

// Resolves to the failure, or null.
export const post = async (route, body) => (await ask(route, body)).failure;
