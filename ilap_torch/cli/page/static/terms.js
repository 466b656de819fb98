// The third step: the places, the rules and the pins.

import { all, byId, fill, make, onFile } from "./common.js";

// These are the tables that were dropped, and any flags that say how to read that of the places.
export const dropped = {};
export let seatFlags = {};
let market = { users: [], items: [], offered: [], periods: [] };
let seats = new Map();
let pins = [];
let isFillChosen = false;

// `reread` is called when the table of places changes, since that bears on how the sheet is read.
export function start(mostBytes, reread, changed, refuse) {
  for (const input of all("[data-table]")) {
    const flag = input.dataset.table;
    const clear = document.querySelector(`[data-clear=${flag}]`);
    const take = (upload) => {
      if (upload) dropped[flag] = upload;
      else delete dropped[flag];
      if (clear) clear.hidden = !upload;
      byId("typed-seats").hidden = Boolean(dropped.capacities);
      changed();
      if (flag === "capacities") {
        seatFlags = {};
        reread();
      }
    };
    onFile(input, mostBytes, take, refuse);
    clear?.addEventListener("click", () => {
      input.value = "";
      take(null);
      input.focus();
    });
  }
  byId("all-seats").addEventListener("input", ({ target }) => {
    seats.forEach(({ most }) => (most.value = target.value));
  });
  byId("fill").addEventListener("change", () => (isFillChosen = true));
  byId("method").addEventListener("change", showMethod);
  byId("terms").addEventListener("input", ({ target }) => target.closest("#pin") || changed());
  byId("pin-user").addEventListener("input", ({ target }) => target.setCustomValidity(""));
  byId("pin").addEventListener("submit", (event) => {
    event.preventDefault();
    addPin(changed);
  });
}

export function answerForSeats(fields) {
  for (const [name, value] of Object.entries(fields)) {
    seatFlags[`capacity_${name}`] = value;
  }
}

export function forget() {
  seats = new Map();
  pins = [];
  isFillChosen = false;
  byId("keep-field").hidden = true;
}

export function show(reading, changed) {
  market = reading.market;
  showSeats();
  fill(byId("users"), market.users.map((user) => make("option", { value: user })));
  fill(byId("pin-item"), market.items.map((item) => make("option", { value: item }, item)));
  pins = pins.filter(([user, item]) => market.users.includes(user) && market.items.includes(item));
  showPins(changed);
  for (const select of all("[data-columns]")) {
    offer(select, [["", "no column"], ...reading.spare_columns.map((title) => [title, title])]);
  }
  const method = byId("method");
  const usual = [...method.options].slice(0, 3).map((option) => [option.value, option.text]);
  offer(method, [...usual, ...reading.spare_columns.map((title) => [`=${title}`, `people pick in the order of ${title}`])]);
  byId("column-rules").hidden = !reading.spare_columns.length;
  byId("once-field").hidden = market.items.length === market.offered.length;
  if (!isFillChosen) byId("fill").checked = market.is_ranked;
  showMethod();
}

// Give a select these options, and keep its value if that is among them.
function offer(select, options) {
  const before = select.value;
  fill(select, options.map(([value, text]) => make("option", { value, selected: value === before }, text)));
}

function showMethod() {
  byId("total-rules").hidden = byId("method").value !== "total";
  byId("ranks-field").hidden = byId("method").value !== "ranks";
}

function showSeats() {
  const field = (label, value) => make("input", { type: "number", min: 0, ariaLabel: label, value });
  const fresh = (item) => ({ most: field(`Places in ${item}`, byId("all-seats").value), least: field(`Minimum of ${item}`, "") });
  seats = new Map(market.offered.map((item) => [item, seats.get(item) ?? fresh(item)]));
  const heads = ["Item", "Places", "Minimum"].map((text) => make("th", { scope: "col" }, text));
  const rows = [...seats].map(([item, { most, least }]) =>
    make("tr", {}, make("th", { scope: "row" }, item), make("td", {}, most), make("td", {}, least)),
  );
  fill(byId("seats"), [make("tr", {}, ...heads), ...rows]);
}

function addPin(changed) {
  const input = byId("pin-user");
  const pin = [input.value.trim(), byId("pin-item").value];
  if (!market.users.includes(pin[0])) {
    input.setCustomValidity("Nobody in the sheet has this name. Pick one from the list.");
    input.reportValidity();
    return;
  }
  pins = [...pins.filter(([user, item]) => user !== pin[0] || item !== pin[1]), pin];
  input.value = "";
  showPins(changed);
  changed();
}

function showPins(changed) {
  const rows = pins.map((pin) => {
    const onclick = () => {
      pins = pins.filter((other) => other !== pin);
      showPins(changed);
      changed();
      byId("pin-user").focus();
    };
    return make("li", {}, `${pin[0]} gets ${pin[1]}`, make("button", { type: "button", onclick }, "Unpin"));
  });
  fill(byId("pins"), rows);
}

// Return the terms as the server takes them. `previous` are the pairs of the last result, if there is one.
export function chosen(previous) {
  const method = byId("method").value;
  const rules = { ...seatFlags };
  const typed = {};
  const tables = { ...dropped };
  for (const field of all("[data-rule]").filter((each) => !each.closest("[hidden]"))) {
    const value = field.type === "checkbox" ? field.checked : field.value.trim();
    if (value) rules[field.dataset.rule] = value;
  }

  const rows = [...seats].map(([item, { most, least }]) => [item, most.value, least.value || "0"]);
  const areAlike = rows.every(([, most, least]) => most && most === rows[0][1] && least === "0");
  if (!tables.capacities && areAlike) rules.capacities = rows[0][1];
  else if (!tables.capacities) typed.capacities = [["item", "capacity", "minimum"], ...rows];
  if (pins.length) typed.pinned = [["user", "item"], ...pins];

  if (method !== "ranks") delete tables.item_ranks;
  if (method === "total") {
    rules[byId("fill").checked || rules.fair ? "fill" : "no_fill"] = true;
    const once = byId("once").checked && !byId("once-field").hidden ? ["user,item=1"] : [];
    rules.at_most = [...(rules.at_most ? [rules.at_most] : []), ...once];
    if (previous && byId("keep").checked) typed.previous = [["user", "item"], ...previous];
  } else if (method !== "ranks") {
    rules.order = method.replace(/^=/, "");
  } else if (!tables.item_ranks) {
    throw new Error("Drop the table in which the items rank the people.");
  }
  return { rules, typed, dropped: tables };
}
