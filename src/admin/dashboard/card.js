// One pool's card. Whatever comes from the service is set as text, never as markup.

const MODES = {
  adaptive: "Sizes itself",
  switched: "Held by a switch",
  manual: "Sized by hand",
  acquire_fault: "Steps on acquire faults",
  fixed: "Fixed size",
};
const OUTCOME_SHOWN_MS = 8_000;

const whole = new Intl.NumberFormat("en");
const count = (value) => (value < 100_000 ? whole : compact).format(value);
const fromTemplate = (id) => document.getElementById(id).content.firstElementChild.cloneNode(true);

// Rewriting the same text would undo the reader's selection of it.
function setText(element, text, tone) {
  if (element.textContent !== text) element.textContent = text;
  if (tone) element.dataset.tone = tone;
}

function stateOf(pool) {
  if (pool.closed) return ["Closed", "plain"];
  if (pool.creation_error !== null) return ["Cannot create items", "bad"];
  if (pool.backpressure !== null) return ["Held back", "warn"];
  if (!pool.warm) return ["Not warm yet", "warn"];
  if (pool.waiting > 0) return ["Callers waiting", "warn"];
  return ["Healthy", "good"];
}

class Card {
  element = fromTemplate("card");
  #chart = new Chart(this.element.querySelector(".chart"));
  #switches = [...this.element.querySelectorAll("[data-to]")];
  #name;
  #send;
  #previous = null;
  #decisionsShown = "";
  #outcomeTimer;

  // `send(method, action, body)` calls one of this pool's routes.
  constructor(name, send) {
    this.#name = name;
    this.#send = send;
    setText(this.#field("name"), name);
    for (const button of this.#switches) {
      button.addEventListener("click", () => this.#scale(button.dataset.to));
    }
    this.#field("exact").addEventListener("submit", (event) => {
      event.preventDefault();
      this.#scale(event.target.elements.size.valueAsNumber);
    });
    this.#field("invalidate").addEventListener("click", () => this.#invalidate());
  }

  update(pool, time) {
    const { min_capacity: min, max_capacity: max } = pool;
    const range = min === max ? "" : ` · ${count(min)} to ${count(max)} items`;
    setText(this.#field("state"), ...stateOf(pool));
    setText(this.#field("mode"), MODES[pool.mode] + range);
    this.#chart.add(pool, time);
    this.#showFigures(pool, time);
    this.#showAlerts(pool);
    this.#showDecisions(pool.target_changes);
    this.#showControls(pool);
  }

  #field(name) {
    return this.element.querySelector(`[data-field="${name}"]`);
  }

  #showFigures(pool, time) {
    const before = this.#previous;
    this.#previous = { acquired: pool.acquired, time };
    // The total falls when the service restarts.
    const hasRate = before && time > before.time && pool.acquired >= before.acquired;
    const rate = hasRate && ((pool.acquired - before.acquired) * 1000) / (time - before.time);
    const figures = {
      size: [count(pool.size), `target ${count(pool.target)}`],
      in_use: [count(pool.in_use), `${count(pool.idle)} idle`],
      waiting: [count(pool.waiting), `peak ${count(this.#chart.peak("waiting"))}`],
      rate: [hasRate ? count(Math.round(rate)) : "–", `${count(pool.acquired)} in all`],
      timeouts: [count(pool.timeouts), `${count(pool.overloads)} overloads`],
    };
    for (const [name, [figure, note]] of Object.entries(figures)) {
      setText(this.#field(name), figure);
      setText(this.#field(`${name}-note`), note);
    }
  }

  #showAlerts(pool) {
    const isFailing = pool.creation_error !== null;
    const error = this.#field("error");
    error.dataset.tone = isFailing ? "bad" : "plain";
    setText(error.firstElementChild, isFailing ? "Failing now" : "Last error");
    for (const [alert, text] of [
      [error, pool.creation_error ?? pool.last_error],
      [this.#field("backpressure"), pool.backpressure],
    ]) {
      alert.hidden = text === null;
      setText(alert.lastElementChild, text ?? "");
    }
  }

  #showDecisions(changes) {
    const key = JSON.stringify(changes);
    if (key === this.#decisionsShown) return;
    this.#decisionsShown = key;
    const items = changes.map(({ from, to, at, reason }) => {
      const item = fromTemplate("decision");
      const [step, time, why] = item.children;
      item.classList.toggle("up", to > from);
      step.textContent = `${count(from)} → ${count(to)}`;
      time.textContent = clockTime(at);
      time.dateTime = at;
      time.title = new Date(at).toLocaleString();
      why.textContent = reason;
      return item;
    });
    this.#field("decisions").replaceChildren(...items);
    this.#field("decisions").hidden = items.length === 0;
    this.#field("no-decisions").hidden = items.length > 0;
  }

  #showControls(pool) {
    const isHeld = pool.mode === "switched" || pool.mode === "manual";
    const isAutomatic = pool.mode === "adaptive" || pool.mode === "acquire_fault";
    this.#field("scale").disabled = pool.closed || !(isHeld || pool.mode === "adaptive");
    this.#field("invalidate").disabled = pool.closed;
    for (const button of this.#switches) {
      const capacity = `${button.dataset.to}_capacity`;
      if (capacity in pool) {
        setText(this.#field(capacity), count(pool[capacity]));
        button.ariaPressed = isHeld && pool.target === pool[capacity];
      } else {
        button.disabled = pool.mode === "manual";
        button.ariaPressed = isAutomatic;
      }
    }
  }

  #scale(to) {
    const choice = this.#field("for").selectedOptions[0];
    if (to === "auto") {
      return this.#act("PUT", "scale", { to }, () => "The pool sizes itself again.");
    }
    const body = { to, for: choice.value || null };
    return this.#act("PUT", "scale", body, (pool) => `Target is ${pool.target} ${choice.text}.`);
  }

  #invalidate() {
    if (confirm(`Replace every item of “${this.#name}”? Items in use are replaced as they return.`)) {
      this.#act("POST", "invalidate", undefined, () => "Every item is being replaced.");
    }
  }

  async #act(method, action, body, describe) {
    const outcome = this.#field("outcome");
    clearTimeout(this.#outcomeTimer);
    try {
      const pool = await this.#send(method, action, body);
      this.#showControls(pool);
      setText(outcome, describe(pool), "good");
      this.#outcomeTimer = setTimeout(() => setText(outcome, ""), OUTCOME_SHOWN_MS);
    } catch (error) {
      setText(outcome, error.message, "bad");
    }
  }
}
