// Helpers for the page. Text goes in only as text, so that no name can become markup.

export const byId = (id) => document.getElementById(id);
export const all = (selector) => [...document.querySelectorAll(selector)];

export function make(tag, properties = {}, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

// Replace an element's children, however many they are.
export function fill(element, children) {
  const fragment = document.createDocumentFragment();
  children.forEach((child) => fragment.append(child));
  element.replaceChildren(fragment);
}

// Show a message, or with none hide its element.
export function say(id, message) {
  byId(id).textContent = message;
  byId(id).hidden = !message;
}

export function plural(count, one, many) {
  return `${count.toLocaleString("en")} ${count === 1 ? one : many}`;
}

export async function post(path, choices, signal) {
  const request = { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(choices), signal };
  const response = await fetch(path, request).catch((error) => {
    throw signal.aborted ? error : new Error("The program behind this page has stopped. Start `ilap ui` again.");
  });
  if (!response.ok) {
    const { detail } = await response.json().catch(() => ({}));
    throw new Error(typeof detail === "string" ? detail : "That could not be done. The terminal may say why.");
  }
  return response;
}

// Call `take` with each file that is chosen in this input, or dropped on the label around it.
export function onFile(input, mostBytes, take, refuse) {
  const zone = input.closest(".drop");
  const read = () => {
    const [file] = input.files;
    if (!file) return;
    if (file.size > mostBytes) {
      refuse(`${file.name} is larger than the ${mostBytes >> 20} MiB that this page takes. Use \`ilap solve\`.`);
      return;
    }
    const reader = new FileReader();
    reader.onload = () => take({ name: file.name, content: reader.result.split("base64,")[1] ?? "" });
    reader.onerror = () => refuse(`${file.name} could not be read.`);
    reader.readAsDataURL(file);
  };
  input.addEventListener("change", read);
  zone.addEventListener("dragover", () => zone.classList.add("over"));
  zone.addEventListener("dragleave", () => zone.classList.remove("over"));
  zone.addEventListener("drop", (event) => {
    zone.classList.remove("over");
    input.files = event.dataTransfer.files;
    read();
  });
}
