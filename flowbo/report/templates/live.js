// Asks the dashboard what has changed, and changes only that. Cards, findings and figures never wait for each other.
const PATIENCE = 20_000;
const wanted = {}, shown = {}, drawn = {};
let edition, answered, sorting;

// Nodes that are already right are left alone, and so keep their focus, their scrolling and whether they are open.
function morph(node, model) {
  if (node.nodeType !== Node.ELEMENT_NODE) {
    if (node.nodeValue !== model.nodeValue) node.nodeValue = model.nodeValue;
    return true;
  }
  for (const name of new Set([...node.getAttributeNames(), ...model.getAttributeNames()])) {
    if (name === "open" || node.getAttribute(name) === model.getAttribute(name)) continue;
    model.hasAttribute(name) ? node.setAttribute(name, model.getAttribute(name)) : node.removeAttribute(name);
  }
  // What is being selected waits until the selection ends.
  const selection = getSelection();
  if (!selection.isCollapsed && node.matches("table, .card, p, pre, ul, summary") && selection.containsNode(node, true)) {
    return node.isEqualNode(model);
  }
  const models = [...model.childNodes], ids = new Set(models.map(child => child.id));
  [...node.childNodes].filter(child => child.id && !ids.has(child.id)).forEach(child => child.remove());
  let isWhole = true;
  const spare = [...node.childNodes];
  const children = models.map(child => {
    const index = spare.findIndex(old => old.nodeName === child.nodeName && (old.id ?? "") === (child.id ?? ""));
    if (index < 0) return child;
    const [old] = spare.splice(index, 1);
    isWhole = morph(old, child) && isWhole;
    return old;
  });
  spare.forEach(child => child.remove());
  // Moving an element would take its focus, so the others move around the one that has it.
  const anchor = children.find(child => child.parentNode === node && child.contains(document.activeElement));
  children.forEach((child, index) => {
    while (child === anchor && node.childNodes[index] !== anchor) node.append(node.childNodes[index]);
    if (node.childNodes[index] !== child) node.insertBefore(child, node.childNodes[index] ?? null);
  });
  return isWhole;
}

function showParts() {
  for (const [name, html] of Object.entries(wanted)) {
    if (shown[name] === html) continue;
    const part = document.getElementById(`part-${name}`), model = part.cloneNode();
    model.innerHTML = html;
    sortRows(model.querySelector("#studies"));
    shown[name] = morph(part, model) ? html : undefined;
  }
}

function sortRows(table) {
  if (!table || !sorting) return;
  const key = row => row.cells[sorting.column].dataset.key ?? row.cells[sorting.column].textContent;
  const compare = (a, b) => a - b || (a === b || a - b === 0 ? 0 : a.localeCompare(b, undefined, {numeric: true}));
  const rows = [...table.tBodies[0].rows].sort((a, b) => !key(a) - !key(b) || sorting.way * compare(key(a), key(b)));
  table.tBodies[0].append(...rows);
  table.rows[0].cells[sorting.column].setAttribute("aria-sort", sorting.way > 0 ? "ascending" : "descending");
}

document.addEventListener("click", event => {
  const column = event.target.closest("#studies th")?.cellIndex;
  if (column === undefined) return;
  sorting = {column, way: sorting?.column === column ? -sorting.way : 1};
  getSelection().removeAllRanges();
  delete shown.cards;
  showParts();
});

async function showFigures(figures) {
  for (const kind of Object.keys(drawn).filter(kind => !(kind in figures))) {
    erase(kind);
    delete drawn[kind];
  }
  const began = edition;
  for (const [kind, json] of Object.entries(figures)) {
    if (drawn[kind] === json || edition !== began) continue;
    drawn[kind] = json;
    await draw(kind, JSON.parse(json));
    await new Promise(resume => setTimeout(resume, 50));
  }
}

function notify(problem) {
  const notice = document.getElementById("notice");
  const age = answered ? ` The numbers below are from ${answered.toLocaleString()}.` : "";
  notice.hidden = !problem;
  if (problem && notice.textContent !== problem + age) notice.textContent = problem + age;
  document.querySelectorAll(".live, #running").forEach(sign => sign.hidden = Boolean(problem));
}

async function follow(group) {
  const query = new URLSearchParams(location.search);
  query.set("only", group);
  for (let asked; ; ) {
    const began = performance.now();
    if (asked !== edition) query.delete("seen");
    asked = edition;
    try {
      if (group === "cards" || (edition !== undefined && (group !== "figures" || window.Plotly))) {
        const response = await fetch(`state?${query}`, group === "cards" ? {signal: AbortSignal.timeout(PATIENCE)} : {});
        if (response.ok) await take(group, await response.json(), query);
        else if (group === "cards") notify((await response.text()).slice(0, 500));
      }
    } catch {
      if (group === "cards") notify("The dashboard does not answer. Its server may have been stopped.");
    }
    // A large study is redrawn less often, so that watching it takes little from its stages.
    const pause = edition === undefined ? 200 : Math.max(1000, group === "cards" ? 0 : 2 * (performance.now() - began));
    await new Promise(resume => setTimeout(resume, pause));
  }
}

async function take(group, state, query) {
  if (group === "cards") {
    answered = new Date();
    notify(null);
    if (state.edition !== edition) {  // What was drawn is of a pipeline that has since been edited.
      edition = state.edition;
      Object.assign(wanted, {findings: "", details: ""});
      await showFigures({});
    }
  }
  if (state.edition !== edition) return;
  Object.assign(wanted, state.parts);
  showParts();
  if (group === "figures" && state.version !== query.get("seen")) await showFigures(state.figures);
  query.set("seen", state.version);
}

["cards", "findings", "figures"].forEach(follow);
