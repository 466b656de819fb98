// The last step: solve, tell of the progress, and show the result.

import { byId, fill, make, post, say } from "./common.js";

// These are the pairs that are shown, if any.
export let pairs = null;
let running = null;
let addresses = [];

export function stop() {
  running?.abort();
}

export function forget() {
  stop();
  pairs = null;
  byId("result").hidden = true;
  say("failure", "");
}

// A result that is on its way would be for the old choices.
export function outdate() {
  stop();
  byId("stale").hidden = false;
}

// `choicesOf` gives what to send, and may throw.
export async function solve(choicesOf) {
  running = new AbortController();
  const { signal } = running;
  const started = Date.now();
  const clock = setInterval(() => (byId("seconds").textContent = `${Math.round((Date.now() - started) / 1000)} s`), 1000);
  showBusy(true, "Starting");
  say("failure", "");
  try {
    for await (const message of messagesOf(await post("solve", choicesOf(), signal))) {
      if (message.error) throw new Error(message.error);
      if (message.stage) byId("stage").textContent = message.stage;
      if (message.note?.startsWith("Compiling")) byId("stage").textContent = message.note;
      if (message.result) {
        showBusy(false, "Done.");
        show(message.result);
      }
    }
  } catch (error) {
    showBusy(false, signal.aborted ? "Stopped." : "");
    say("failure", signal.aborted ? "" : error.message);
  } finally {
    clearInterval(clock);
    byId("seconds").textContent = "";
    if (running?.signal === signal) running = null;
  }
}

async function* messagesOf(response) {
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  let rest = "";
  for (let piece = await reader.read(); !piece.done; piece = await reader.read()) {
    const lines = (rest + piece.value).split("\n");
    rest = lines.pop();
    yield* lines.filter(Boolean).map((line) => JSON.parse(line));
  }
}

function showBusy(isBusy, stage) {
  const [going, coming] = isBusy ? [byId("solve"), byId("stop")] : [byId("stop"), byId("solve")];
  const hadFocus = document.activeElement === going;
  going.hidden = true;
  coming.hidden = false;
  if (hadFocus) coming.focus();
  byId("busy").hidden = !isBusy;
  byId("stage").textContent = stage;
}

function download(name, content, text, className = "button") {
  const href = URL.createObjectURL(new Blob([content], { type: "application/octet-stream" }));
  addresses.push(href);
  return make("a", { href, download: name, className }, text);
}

function show(result) {
  pairs = result.pairs;
  addresses.forEach((address) => URL.revokeObjectURL(address));
  addresses = [];
  const workbook = Uint8Array.from(atob(result.workbook), (character) => character.charCodeAt(0));
  fill(byId("downloads"), [
    download("places.xlsx", workbook, "Download the workbook", "button main"),
    download("places.html", result.report, "Download the report"),
  ]);
  const typed = Object.entries(result.typed).map(([name, content]) => download(name, content, name));
  fill(byId("typed-files"), typed.length ? ["It needs these beside your own files:", ...typed] : []);
  byId("report").srcdoc = result.report;
  byId("command").textContent = result.command;
  say("caveats", result.caveats.join("\n"));
  byId("stale").hidden = true;
  byId("keep-field").hidden = false;
  byId("result").hidden = false;
  byId("result-heading").focus();
}
