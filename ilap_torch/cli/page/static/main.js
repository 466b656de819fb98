// Join the steps: each change has the sheet read again, and solving sends the layout in full.

import { byId, onFile, post, say } from "./common.js";
import * as result from "./result.js";
import * as sheet from "./sheet.js";
import * as terms from "./terms.js";

let upload = null;
let reading = null;
let asking = null;

async function read() {
  if (!upload) return;
  asking?.abort();
  asking = new AbortController();
  const { signal } = asking;
  const { capacities } = terms.dropped;
  const choices = { sheet: upload, layout: sheet.corrections, dropped: capacities ? { capacities } : {}, rules: terms.seatFlags };
  result.outdate();
  byId("solve").disabled = true;
  byId("reading").ariaBusy = true;
  try {
    reading = await (await post("read", choices, signal)).json();
  } catch (error) {
    if (signal.aborted) return;
    reading = { doubts: [{ problem: error.message, answers: [] }] };
  }
  byId("reading").hidden = false;
  byId("reading").ariaBusy = false;
  // A table of places that cannot be read must stay within reach, so that it can be replaced.
  byId("terms").hidden = !(reading.market || capacities);
  byId("solve").disabled = !reading.market;
  sheet.show(reading, (fields) => {
    terms.answerForSeats(fields);
    read();
  });
  if (reading.market) terms.show(reading, result.outdate);
}

function take(file) {
  upload = file;
  say("trouble", "");
  for (const step of [sheet, terms, result]) step.forget();
  read();
}

const start = await (await fetch("start")).json();
const refuse = (message) => say("trouble", message);
// A file that is dropped beside its place must not replace the page.
for (const name of ["dragover", "drop"]) window.addEventListener(name, (event) => event.preventDefault());
onFile(byId("sheet"), start.most_bytes, take, refuse);
sheet.start(read);
terms.start(start.most_bytes, read, result.outdate, (message) => say("failure", message));
byId("solve").addEventListener("click", () =>
  result.solve(() => ({ sheet: upload, layout: reading.layout, ...terms.chosen(result.pairs) })),
);
byId("stop").addEventListener("click", result.stop);
document.body.dataset.ready = "";
if (start.sheet) take(start.sheet);
