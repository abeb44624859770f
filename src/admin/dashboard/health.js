// What a pool's status means, in words.

const whole = new Intl.NumberFormat("en");
const count = (value) => (value < 100_000 ? whole : compact).format(value);
const counted = (value, noun) => `${count(value)} ${noun}${value === 1 ? "" : "s"}`;

// A label and its tone. Of several troubles, it names the one that explains the others.
function stateOf(pool) {
  if (pool.closed) return ["Closed", "plain"];
  if (pool.keyed?.failing > 0) return [`${counted(pool.keyed.failing, "key")} failing`, "warn"];
  if (pool.creation_error !== null) return ["Cannot create items", "bad"];
  if (pool.backpressure !== null) return ["Backend pushes back", "warn"];
  if (pool.shedding) return ["Shedding load", "bad"];
  if (pool.waits_for_budget) return ["Waiting for its budget", "warn"];
  if (!pool.warm) return ["Not warm yet", "warn"];
  if (pool.held_back > 0) return ["Holding callers back", "warn"];
  if (pool.waiting > 0) return ["Callers waiting", "warn"];
  return ["Healthy", "good"];
}

// For each of a card's alerts: its title, text and tone, or null.
function alertsOf(pool) {
  return {
    error: errorAlert(pool),
    backpressure:
      pool.backpressure === null ? null : ["Backend asks to hold off", pool.backpressure, "warn"],
    shedding: pool.shedding
      ? ["Overloaded", "Callers who wait too long are refused, so that the others are served in time.", "bad"]
      : null,
    sizing: sizingAlert(pool),
  };
}

function errorAlert({ creation_error, last_error, keyed }) {
  if (creation_error !== null) return [keyed ? "One key’s error" : "Failing now", creation_error, "bad"];
  return last_error === null ? null : ["Last error", last_error, "plain"];
}

function sizingAlert({ limit, held_back, experiment, keyed }) {
  const sentences = [];
  if (limit !== null) {
    sentences.push(`Past ${counted(limit, "item")}, more add little or no throughput.`);
  } else if (held_back > 0) {
    sentences.push(keyed ? "A limit or an experiment keeps their keys’ pools small." : "An experiment is under way.");
  }
  if (experiment !== null) sentences.push(`Latest experiment: ${experiment}.`);
  if (sentences.length === 0) return null;
  const text = sentences.join(" ");
  if (held_back > 0) return [`Holding back ${counted(held_back, "caller")}`, text, "warn"];
  return ["Holding nobody back", text, "plain"];
}
