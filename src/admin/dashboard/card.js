// One pool's card. A keyed pool has one too, for all its keys.

const MODES = {
  adaptive: "Sizes itself",
  switched: "Held by a switch",
  manual: "Sized by hand",
  acquire_fault: "Steps on acquire faults",
  fixed: "Fixed size",
};
const OUTCOME_SHOWN_MS = 8_000;

function modeOf({ mode, min_capacity: min, max_capacity: max, keyed, budget }) {
  const parts = keyed
    ? ["A pool for each key", `${count(keyed.keys)} of ${counted(keyed.max_keys, "key")}`]
    : [MODES[mode], min !== max && `${count(min)} to ${count(max)} items`, budget && `budget ${budget.name}`];
  return parts.filter(Boolean).join(" · ");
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
    setText(this.#field("state"), ...stateOf(pool));
    setText(this.#field("mode"), modeOf(pool));
    this.#chart.add(pool, time);
    this.#showFigures(pool, time);
    this.#showAlerts(pool);
    this.#showDecisions(pool.target_changes);
    this.#showKeys(pool.keyed);
    this.#showControls(pool);
  }

  #field(name) {
    return fieldOf(this.element, name);
  }

  #showFigures(pool, time) {
    const before = this.#previous;
    this.#previous = { pool, time };
    const rate = (total) => {
      // The total falls when the service restarts.
      if (!before || time <= before.time || pool[total] < before.pool[total]) return "–";
      return count(Math.round(((pool[total] - before.pool[total]) * 1000) / (time - before.time)));
    };
    setFigures(this.element, {
      size: [count(pool.size), pool.keyed ? `${count(pool.creating)} being created` : `target ${count(pool.target)}`],
      in_use: [count(pool.in_use), `${count(pool.idle)} idle`],
      waiting: [count(pool.waiting), `peak ${count(this.#chart.peak("waiting"))}`],
      rate: [rate("acquired"), `${count(pool.acquired)} in all`],
      timeouts: [count(pool.timeouts), `${rate("timeouts")} a second`],
      overloads: [count(pool.overloads), `${rate("overloads")} a second`],
    });
  }

  #showAlerts(pool) {
    for (const [name, content] of Object.entries(alertsOf(pool))) {
      const alert = this.#field(name);
      const [title, text, tone] = content ?? ["", "", "plain"];
      alert.hidden = content === null;
      alert.dataset.tone = tone;
      setText(alert.firstElementChild, title);
      setText(alert.lastElementChild, text);
    }
  }

  // A keyed pool has no target of its own, so its busiest keys take the place of the decisions.
  #showKeys(keyed) {
    this.#field("keys").hidden = keyed === null;
    this.#field("history").hidden = this.#field("scale").hidden = keyed !== null;
    if (keyed === null) return;
    const { busiest, evicted, refused, build_failures } = keyed;
    this.#field("no-busy-keys").hidden = busiest.length > 0;
    setChildren(this.#field("busiest"), "member", busiest, (row, key) => {
      setMember(row, key.name, `${count(key.in_use)} of ${count(key.size)} in use`, key.waiting);
    });
    const fates = `${count(evicted)} evicted · ${count(refused)} refused · ${counted(build_failures, "failed build")}`;
    setText(this.#field("key-totals"), fates);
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
