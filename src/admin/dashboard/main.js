// Polls the service, keeps a card for each budget and pool, and asks for the token when one is needed.

const POLL_MS = 1_000;
const PATIENCE_MS = 10_000;
// The routes are beside the page, under any prefix, with or without a final slash.
const BASE = location.origin + location.pathname.replace(/\/?$/, "/");
const TOKEN_KEY = `ringpool token for ${BASE}`;

const byId = (id) => document.getElementById(id);
const cards = new Map();
let token = withStorage((storage) => storage.getItem(TOKEN_KEY));
let nextPoll;
// Raised by each poll and each sign-out, so that an answer to an earlier poll is ignored.
let turn = 0;

// Where the browser blocks storage, the token lasts until the page is reloaded.
function withStorage(use) {
  try {
    return use(sessionStorage);
  } catch {
    return null;
  }
}

async function call(method, path, body) {
  const headers = new Headers();
  if (token) headers.set("Authorization", `Bearer ${token}`);
  if (body) headers.set("Content-Type", "application/json");
  const signal = AbortSignal.timeout(PATIENCE_MS);
  const request = { method, headers, body: JSON.stringify(body), signal };
  const response = await fetch(BASE + path, request).catch(() => {
    throw new Error("The service does not answer");
  });
  // A proxy on the way may answer with anything.
  const answer = await response.json().catch(() => null);
  if (response.ok && answer) return answer;
  const reason = answer?.error ?? `Unexpected answer (HTTP ${response.status})`;
  throw Object.assign(new Error(reason), { status: response.status });
}

async function poll() {
  const myTurn = stopPolling();
  try {
    const [pools, budgets] = await Promise.all([call("GET", "pools"), call("GET", "budgets")]);
    if (myTurn !== turn) return;
    show(pools, budgets);
  } catch (error) {
    if (myTurn !== turn) return;
    if (error.status === 401) return signOut(token ? "That token was not accepted." : "");
    setText(byId("link"), `${error.message}; retrying`, "bad");
    byId("cards").classList.add("stale");
  }
  nextPoll = setTimeout(poll, POLL_MS);
}

function stopPolling() {
  clearTimeout(nextPoll);
  return ++turn;
}

function show(pools, budgets) {
  setText(byId("link"), "Live", "good");
  setText(byId("summary"), summarise(pools));
  byId("sign-in").hidden = true;
  byId("sign-out").hidden = !token;
  byId("no-pools").hidden = pools.length > 0;
  byId("cards").classList.remove("stale");

  setChildren(byId("budgets"), "budget", budgets, showBudget);
  keepOnly(new Set(pools.map((pool) => pool.name)));
  const time = Date.now();
  pools.forEach((pool, index) => {
    if (!cards.has(pool.name)) addCard(pool.name, index);
    cards.get(pool.name).update(pool, time);
  });
}

function summarise(pools) {
  const total = (field) => count(pools.reduce((sum, pool) => sum + pool[field], 0));
  const noun = pools.length === 1 ? "pool" : "pools";
  return `${pools.length} ${noun} · ${total("in_use")} of ${total("size")} items in use`;
}

function addCard(name, index) {
  const path = `pools/${encodeURIComponent(name)}/`;
  const card = new Card(name, (method, action, body) => call(method, path + action, body));
  cards.set(name, card);
  byId("pools").insertBefore(card.element, byId("pools").children[index] ?? null);
}

function keepOnly(names) {
  for (const [name, card] of cards) {
    if (!names.has(name)) {
      card.element.remove();
      cards.delete(name);
    }
  }
}

function signOut(reason) {
  stopPolling();
  token = null;
  withStorage((storage) => storage.removeItem(TOKEN_KEY));
  keepOnly(new Set());
  byId("budgets").replaceChildren();
  setText(byId("link"), "Signed out", "plain");
  setText(byId("summary"), "");
  setText(byId("sign-in-error"), reason);
  byId("sign-out").hidden = true;
  byId("no-pools").hidden = true;
  byId("sign-in").hidden = false;
  byId("token").focus();
}

byId("sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  token = byId("token").value.trim();
  withStorage((storage) => storage.setItem(TOKEN_KEY, token));
  event.target.reset();
  poll();
});
byId("sign-out").addEventListener("click", () => signOut(""));
poll();
