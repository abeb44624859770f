// Whatever comes from the service is set as text, never as markup.

const fromTemplate = (id) => document.getElementById(id).content.firstElementChild.cloneNode(true);
const fieldOf = (element, name) => element.querySelector(`[data-field="${name}"]`);

// Rewriting the same text would undo the reader's selection of it.
function setText(element, text, tone) {
  if (element.textContent !== text) element.textContent = text;
  if (tone) element.dataset.tone = tone;
}

// `figures` has a number and a note for each field.
function setFigures(element, figures) {
  for (const [name, [figure, note]] of Object.entries(figures)) {
    setText(fieldOf(element, name), figure);
    setText(fieldOf(element, `${name}-note`), note);
  }
}

// Gives `list` one copy of a template for each of `values`, and has `fill` bring it up to date.
function setChildren(list, template, values, fill) {
  while (list.children.length > values.length) list.lastElementChild.remove();
  while (list.children.length < values.length) list.append(fromTemplate(template));
  values.forEach((value, index) => fill(list.children[index], value));
}

// A row of a list of pools: a name, what the pool has, and who waits there.
function setMember(row, name, has, waiting) {
  const [title, figure, waiters] = row.children;
  setText(title, name);
  title.title = name;
  setText(figure, has);
  setText(waiters, waiting > 0 ? `${count(waiting)} waiting` : "");
}
