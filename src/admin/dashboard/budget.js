// One budget's card: how much of it is in use, and by whom.

function budgetStateOf(budget) {
  if (budget.store_error !== null) return ["Store unreachable", "bad"];
  if (budget.callers_waiting > 0) return ["Callers waiting", "warn"];
  return budget.in_use < budget.limit ? ["Has room", "good"] : ["Full, nobody waiting", "good"];
}

function showBudget(card, budget) {
  const { total, limit, in_use, store_error } = budget;
  const field = (name) => fieldOf(card, name);
  const share = limit === total ? "" : ` · ${count(limit)} for this process`;
  setText(field("title"), budget.name);
  setText(field("health"), ...budgetStateOf(budget));
  setText(field("total"), `A budget of ${counted(total, "item")}${share}`);
  field("store").hidden = store_error === null;
  setText(field("store").lastElementChild, store_error ?? "");
  setFigures(card, {
    used: [count(in_use), `of ${count(limit)}`],
    demand: [count(budget.demand), `${count(budget.reserved)} reserved`],
    waiters: [count(budget.callers_waiting), `in ${count(budget.pools_waiting)} of ${counted(budget.pools, "pool")}`],
  });
  Object.assign(field("meter"), { max: Math.max(limit, 1), value: in_use });
  setChildren(field("members"), "member", budget.members, (row, { name, items, waiting }) => {
    setMember(row, name, counted(items, "item"), waiting);
  });
}
