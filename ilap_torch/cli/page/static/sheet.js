// The second step: show the grid with its proposal, and keep the user's corrections.

import { all, byId, fill, make, plural } from "./common.js";

const ROLES = { user: "person", choice: "choice", value: "rating", item: "item", time: "time", ignore: "leave out" };
const USES = { header: "header", data: "data", skip: "leave out" };
const FIELDS = all("[data-layout]");

// These are the fields of the layout that the user has stated, and the server's latest reading.
export let corrections = {};
let reading = {};
let changed = () => {};

export function start(onChange) {
  changed = onChange;
  for (const field of FIELDS) {
    field.addEventListener("change", () => correctField(field));
  }
  byId("scale").addEventListener("change", ({ target }) => {
    if (target.value === "words") showWorths();
    else correct({ scale: target.value, points: "" });
  });
  byId("forget").addEventListener("click", () => {
    forget();
    changed();
  });
}

export function forget() {
  corrections = {};
}

// State these fields. An empty one is left to the proposal again.
function correct(fields) {
  corrections = Object.fromEntries(Object.entries({ ...corrections, ...fields }).filter(([, value]) => value));
  changed();
}

function correctField(field) {
  const name = field.dataset.layout;
  // These give another grid, or turn it, so nothing that was said of the old one holds.
  if (["sheet", "delimiter", "transpose"].includes(name)) {
    const { sheet, encoding, delimiter } = corrections;
    corrections = { sheet, encoding, delimiter };
  }
  correct({ [name]: field.type === "checkbox" ? field.checked : field.value.trim() });
}

// The other columns keep the roles that are shown, and those say which shape the sheet has.
function correctRole(letter, role) {
  const roles = Object.entries({ ...reading.all_roles, [letter]: role });
  correct({ role: roles.map(([each, own]) => `${each}:${each}=${own}`), shape: "" });
}

function correctRow(number, use) {
  const { header_rows: header, data_rows: data } = reading.layout;
  correct({ header_rows: withRow(header, number, use === "header"), data_rows: withRow(data, number, use === "data") });
}

// Return ranges such as "2-5,8-" with this row among them or not.
function withRow(text, number, isIn) {
  const ranges = text === "none" ? [] : String(text).split(",").map(rangeOf);
  const around = ranges.flatMap(([first, last]) => [[first, Math.min(last, number - 1)], [Math.max(first, number + 1), last]]);
  const kept = [...around, ...(isIn ? [[number, number]] : [])].filter(([first, last]) => first <= last);
  const joined = [];
  for (const [first, last] of kept.sort((one, other) => one[0] - other[0])) {
    if (joined.at(-1)?.[1] === first - 1) joined.at(-1)[1] = last;
    else joined.push([first, last]);
  }
  return joined.map(([first, last]) => (first === last ? first : `${first}-${last < Infinity ? last : ""}`)).join(",") || "none";
}

function rangeOf(text) {
  const [first, last = first] = text.split("-");
  return [Number(first), last.trim() ? Number(last) : Infinity];
}

// Show what the server has made of the sheet. `answerForSeats` takes an answer that is about the table of places.
export function show(latest, answerForSeats) {
  const focused = document.activeElement.id;
  reading = latest;
  fill(byId("doubts"), reading.doubts.map((doubt) => doubtBox(doubt, answerForSeats)));
  byId("understood").textContent = reading.market ? summary(reading.market) : "";
  byId("sheet-shown").hidden = !reading.rows;
  byId("note").textContent = reading.note ?? "";
  const layout = reading.layout ?? corrections;
  for (const field of FIELDS) {
    const value = layout[field.dataset.layout];
    if (field.type === "checkbox") field.checked = Boolean(value);
    else if (field !== document.activeElement || field.tagName === "SELECT") field.value = value ?? "";
  }

  const isWorded = layout.scale?.includes("=") || reading.doubts.some((doubt) => doubt.wants_worths);
  byId("scale").value = isWorded ? "words" : layout.scale;
  byId("points-field").hidden = layout.scale !== "ranks";
  byId("periods-field").hidden = !layout.periods;
  if (isWorded) showWorths();
  else byId("worths").hidden = true;
  if (reading.rows) showGrid();
  // The control that was in use has been made anew.
  if (focused) byId(focused)?.focus();
}

function summary({ users, items, periods }) {
  const when = periods.length ? ` in ${plural(periods.length, "period", "periods")}` : "";
  return `Read ${plural(users.length, "person", "people")} and ${plural(items.length, "item", "items")}${when}.`;
}

function doubtBox({ problem, answers, table }, answerForSeats) {
  const buttons = answers.map(({ flags, fields }) => {
    const role = [...(corrections.role ?? []), ...(fields.role ?? [])];
    const onclick = () => (table ? answerForSeats(fields) : correct({ ...fields, role: role.length ? role : "" }));
    return make("button", { type: "button", title: flags, onclick }, Object.entries(fields).map(inWords).join("; "));
  });
  return make("div", { className: "problem" }, make("p", {}, problem), ...buttons);
}

const ANSWERS = {
  shape: { long: "A row for each wish", wide: "A column for each item", choices: "The cells are choices" },
  scale: { ranks: "They are ranks, best first", numbers: "Higher is better", ticks: "They all count alike" },
  periods: { yes: "A place in each period", no: "There are no periods" },
  answers: { apart: "They are different people", last: "The last answer counts" },
  dates: { "day-first": "The day comes first", "month-first": "The month comes first" },
  decimal: { point: "Decimals have a point", comma: "Decimals have a comma" },
  transpose: { true: "Each row is an item" },
  value: { 1: "Every row counts alike" },
};

function inWords([name, value]) {
  if (name === "role") {
    const pairs = value.map((each) => each.split("="));
    return pairs.map(([columns, role]) => `${[...new Set(columns.split(":"))].join(" to ")}: ${ROLES[role]}`).join(", ");
  }
  return ANSWERS[name]?.[value] ?? (name === "missing" ? `${value} is no answer` : `Take ${name} ${value}`);
}

function showWorths() {
  const before = new Map([...byId("worth-fields").querySelectorAll("input")].map((input) => [input.name, input.value]));
  const inputs = Object.entries(reading.worths ?? {}).map(([word, worth], place) =>
    make("input", { id: `worth-${place}`, name: word, type: "number", step: "any", value: before.get(word) ?? worth ?? "" }),
  );
  for (const input of inputs) {
    input.addEventListener("change", () => {
      if (inputs.every((each) => each.value)) {
        correct({ scale: inputs.map((each) => `${each.name}=${each.value}`).join(","), points: "" });
      }
    });
  }
  fill(byId("worth-fields"), inputs.map((input) => make("label", {}, input.name, input)));
  byId("worths").hidden = !inputs.length;
}

function chooser(id, label, options, value, onChange) {
  const choices = Object.entries({ ...options, [value]: options[value] ?? value }).map(([each, text]) => make("option", { value: each }, text));
  const select = make("select", { id, ariaLabel: label, onchange: () => onChange(select.value) }, ...choices);
  select.value = value;
  return select;
}

function showGrid() {
  const roles = Object.entries(reading.roles);
  const heads = roles.map(([letter, role]) => {
    const select = chooser(`column-${letter}`, `Column ${letter}`, ROLES, role, (chosen) => correctRole(letter, chosen));
    return make("th", { scope: "col", className: role }, make("span", {}, letter), select);
  });
  const rows = [make("tr", {}, make("td"), ...heads)];
  reading.rows.forEach(({ number, use, cells }, place) => {
    if (place && number > reading.rows[place - 1].number + 2) {
      rows.push(make("tr", {}, make("td", { colSpan: roles.length + 1 }, "\u22ee")));
    }
    const select = chooser(`row-${number}`, `Row ${number}`, USES, use, (chosen) => correctRow(number, chosen));
    const head = make("th", { scope: "row" }, ...(number ? [make("span", {}, number), select] : ["header"]));
    const shown = cells.map((cell, column) => make("td", { className: roles[column][1], title: cell }, cell));
    rows.push(make("tr", { className: use }, head, ...shown));
  });
  fill(byId("grid"), rows);
}
