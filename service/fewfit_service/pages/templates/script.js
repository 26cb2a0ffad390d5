// The server renders the pages. This only keeps a chosen file while forms are sent, and polls.

// A preview of a larger text file is made from this much of it.
const PREVIEW_BYTES = 8 << 20;
// A poll that takes longer than this counts as unanswered.
const POLL_MS = 15_000;

const parse = (html) => new DOMParser().parseFromString(html, "text/html");

// Without any user name and password in the page's address, which fetch would refuse.
const address = (path) => new URL(path, location.origin);

function element(tag, className = "", text = "") {
  return Object.assign(document.createElement(tag), { className, textContent: text });
}

// "sheet=2024" as ["sheet", "2024"]. A remedy without a value gives undefined for it.
const splitRemedy = (remedy) => remedy.split(/=(.*)/s);

function reveal(field) {
  field?.closest("details")?.setAttribute("open", "");
  field?.focus();
}

// Posts a form and its file. A later call takes the place of one that is under way.
async function send(form, path, { busy, file, extra = {} }, receive) {
  form.sending?.abort();
  const sending = (form.sending = new AbortController());
  const status = form.querySelector(".status");
  const body = new FormData();
  for (const [name, value] of [...new FormData(form), ...Object.entries(extra)]) {
    if (value) body.append(name, value);
  }
  form.ariaBusy = "true";
  status.textContent = busy;
  try {
    if (file) body.set("file", await file, body.get("file").name);
    const options = { method: "POST", body, signal: sending.signal };
    await receive(await fetch(address(path), options));
    status.textContent = "";
  } catch (error) {
    if (sending.signal.aborted) return;
    status.textContent = error.refusal ?? "The file could not be sent. If it has changed, choose it again.";
  }
  form.ariaBusy = null;
}

// What a problem document says; a proxy's own refusal has only its status.
async function refusalIn(response) {
  const problem = await response.json().catch(() => ({}));
  return problem.detail ?? `The server answered ${response.status} ${response.statusText}.`;
}

function takeFiles(form, onFile) {
  const input = form.querySelector("[type=file]");
  const zone = input.closest(".drop");
  const took = () => {
    const [file] = input.files;
    form.classList.toggle("has-file", Boolean(file));
    if (!file) return;
    zone.querySelector("[data-file-name]").textContent = file.name;
    onFile(file);
  };
  input.addEventListener("change", took);
  addEventListener("dragover", (event) => {
    event.preventDefault();
    zone.classList.add("over");
  });
  addEventListener("dragleave", () => zone.classList.remove("over"));
  addEventListener("drop", (event) => {
    zone.classList.remove("over");
    if (!event.dataTransfer.files.length) return;
    event.preventDefault();
    const one = new DataTransfer();
    one.items.add(event.dataTransfer.files[0]);
    input.files = one.files;
    took();
  });
  addEventListener("pageshow", (event) => event.persisted || took()); // Back may restore a file
  form.addEventListener("click", (event) => {
    const { show } = event.target.dataset;
    if (show) reveal(document.getElementById(show));
  });
  return input;
}

// Whole lines from the start of a text file.
async function startOf(file) {
  const bytes = new Uint8Array(await file.slice(0, PREVIEW_BYTES).arrayBuffer());
  const end = bytes.lastIndexOf(10) + 1;
  const isUtf16 = bytes[0] === 0xff && bytes[1] === 0xfe;
  return end ? file.slice(0, end + isUtf16) : file;
}

// A model's name from its file's. Letters that a name cannot hold become a short hash, so that
// files with different names do not become versions of one model.
function nameFor(fileName) {
  const stem = fileName.replace(/(\.\w{1,7}){1,2}$/, "").normalize("NFD").toLowerCase();
  const plain = stem.replace(/\p{M}/gu, "");
  const name = (plain.match(/[a-z0-9]+/g) ?? ["model"]).join("-").slice(0, 60);
  if (!/[^\0-\x7f]/.test(plain)) return name;
  const hash = [...stem].reduce((sum, letter) => (31 * sum + letter.codePointAt(0)) >>> 0, 0);
  return `${name}-${hash.toString(36)}`;
}

function setUpUpload(form) {
  const preview = document.getElementById("preview");
  const name = document.getElementById("model");
  const button = form.querySelector(".primary");
  const atFirst = [...preview.children];
  const typedSinceSent = new Set();
  let suggested = "";
  let isSwapping = false;
  let isLeaving = false;

  async function show(response) {
    isLeaving = response.redirected;
    if (isLeaving) return location.assign(response.url);
    if (!response.headers.get("content-type")?.includes("html")) throw { refusal: await refusalIn(response) };
    const fragment = parse(await response.text()).querySelector("[data-fragment]");
    if (!fragment) throw { refusal: await refusalIn(response) };
    const { id: focused, selectionStart, selectionEnd } = document.activeElement;
    for (const { id } of preview.querySelectorAll("details[open]")) {
      fragment.querySelector(`#${id}`).open = true;
    }
    for (const id of typedSinceSent) {
      const field = fragment.querySelector(`input#${id}`);
      if (field) field.value = document.getElementById(id).value;
    }
    isSwapping = true; // removing a field that is being typed in fires its events
    preview.replaceChildren(fragment);
    isSwapping = false;
    form.classList.add("has-preview");
    const field = document.getElementById(focused);
    field?.focus({ preventScroll: true });
    if (field?.type === "text") field.setSelectionRange(selectionStart, selectionEnd);
  }

  function refresh() {
    if (button.disabled || isSwapping) return;
    typedSinceSent.clear();
    const [file] = input.files;
    const partial = file.size > PREVIEW_BYTES && /\.(csv|tsv|txt|data|jsonl)$/i.test(file.name);
    const options = { file: partial && startOf(file), extra: { partial } };
    send(form, form.dataset.preview, { busy: "Reading the file…", ...options }, show);
  }

  // A remedy stays in the form until a preview has applied it, so a later request carries it too.
  function apply(remedy) {
    const [option, value] = splitRemedy(remedy);
    const field = document.getElementById(option);
    if (field && !preview.contains(field)) field.value = value;
    else preview.append(Object.assign(element("input"), { type: "hidden", name: "remedy", value: remedy }));
    refresh();
  }

  const input = takeFiles(form, (file) => {
    if (name.value === suggested) name.value = suggested = nameFor(file.name);
    preview.replaceChildren(...atFirst);
    form.classList.remove("has-preview");
    refresh();
  });
  preview.addEventListener("input", ({ target }) => {
    if (target.type === "text") typedSinceSent.add(target.id);
    for (const pending of preview.querySelectorAll("[name=remedy]")) {
      if (splitRemedy(pending.value)[0] === target.name) pending.remove(); // the later choice wins
    }
  });
  preview.addEventListener("change", refresh);
  preview.addEventListener("focusout", () => typedSinceSent.size && refresh());
  preview.addEventListener("click", ({ target }) => target.dataset.remedy && apply(target.dataset.remedy));
  preview.addEventListener("keydown", (event) => {
    if (event.key !== "Enter" || !event.target.matches("input")) return;
    event.preventDefault(); // here it applies the option, and starts no fit
    refresh();
  });
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    button.disabled = true;
    await send(form, form.getAttribute("action"), { busy: "Sending the file…" }, show);
    button.disabled = isLeaving;
    preview.querySelector(".refused")?.focus();
  });
  addEventListener("pageshow", () => (button.disabled = isLeaving = false));
}

// A remedy's button sets its field and sends the form again, or leads to the field if it has no value.
function notice(form, { message, remedies = [] }, className = "notice") {
  const paragraph = form.querySelector("#outcome").appendChild(element("p", className));
  paragraph.append(...message.split("`").map((text, index) => (index % 2 ? element("code", "", text) : text)));
  const buttons = element("span", "remedies");
  for (const remedy of remedies) {
    const [option, value] = splitRemedy(remedy);
    const field = form.elements.namedItem(option);
    if (!field) continue;
    const button = buttons.appendChild(element("button", "remedy", `${value ? "Set" : "Choose"} ${remedy}`));
    button.type = "button";
    button.addEventListener("click", () => {
      if (!value) return reveal(field);
      field.value = value;
      form.requestSubmit();
    });
  }
  if (buttons.children.length) paragraph.append(buttons);
  return paragraph;
}

// The words and the colour for a file of which `scored` rows got a prediction, and `unscored` none.
function verdict(scored, unscored) {
  const rows = (n) => `${n.toLocaleString("en")} ${n === 1 ? "row" : "rows"}`;
  if (!scored) return ["notice refused", "No row could be scored. The column `error` says why, in "];
  if (!unscored) return ["notice done", `Scored ${rows(scored)}, and downloaded `];
  const lack = `${rows(unscored)} ${unscored === 1 ? "has" : "have"} no prediction`;
  return ["notice", `Scored ${rows(scored)}, but ${lack}. The column \`error\` says why, in `];
}

function setUpScoring(form) {
  const outcome = document.getElementById("outcome");
  const input = takeFiles(form, () => outcome.replaceChildren());
  let download;

  async function receive(response) {
    if (!response.ok) return notice(form, { message: await refusalIn(response) }, "notice refused");
    URL.revokeObjectURL(download?.href);
    const name = `${input.files[0].name.replace(/\.\w+$/, "")}-scored.${form.elements.format.value}`;
    download = Object.assign(element("a", "", name), { download: name });
    download.href = URL.createObjectURL(await response.blob());
    const header = (name) => JSON.parse(response.headers.get(`Fewfit-${name}`));
    const [className, message] = verdict(header("Scored-Rows"), header("Unscored-Rows"));
    notice(form, { message }, className).append(download, ".");
    if (header("Scored-Rows")) download.click();
    for (const name of ["Unscored-Details", "Warning-Details"]) header(name)?.forEach((found) => notice(form, found));
  }

  form.addEventListener("submit", (event) => {
    event.preventDefault();
    outcome.replaceChildren();
    send(form, form.getAttribute("action"), { busy: "Scoring…" }, receive);
  });
}

function setUpAdding(form) {
  const [outcome, next] = ["outcome", "next"].map((id) => document.getElementById(id));
  const button = form.querySelector(".primary");
  const count = (number, noun) => `${number.toLocaleString("en")} ${noun}${number === 1 ? "" : "s"}`;
  const input = takeFiles(form, () => {
    outcome.replaceChildren();
    next.hidden = true;
  });
  const fileName = form.querySelector("[data-file-name]");
  const invitation = fileName.textContent;

  async function receive(response) {
    outcome.replaceChildren();
    if (!response.ok) return notice(form, { message: await refusalIn(response) }, "notice refused");
    const { n_rows, n_tasks, warnings } = await response.json();
    const added = `Added ${count(n_rows, "row")} of ${count(n_tasks, "task")}, from ${input.files[0].name}.`;
    outcome.append(element("p", "notice done", added));
    for (const warning of warnings) notice(form, warning);
    next.hidden = false;
    input.value = ""; // so that another click cannot add the same rows again
    fileName.textContent = invitation;
  }

  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    button.disabled = true;
    await send(form, form.getAttribute("action"), { busy: "Adding the rows…" }, receive);
    button.disabled = false;
    outcome.scrollIntoView({ block: "nearest" });
  });
}

// Fetches the page again every `data-every` seconds, and swaps in that part.
async function keepLive(part) {
  const outage = element("p", "notice refused", "The service is not answering, so what follows may be out of date. This page keeps trying.");
  outage.role = "alert";
  while (part.dataset.every) {
    await new Promise((wake) => setTimeout(wake, 1000 * part.dataset.every));
    const response = await fetch(address(location.pathname + location.search), { signal: AbortSignal.timeout(POLL_MS) }).catch(() => null);
    const html = response?.status < 500 ? await response.text().catch(() => null) : null;
    part.classList.toggle("outdated", html === null);
    if (html === null) {
      if (!outage.isConnected) part.before(outage);
      continue;
    }
    outage.remove();
    const fresh = parse(html).getElementById("live");
    if (fresh?.dataset.next) return location.replace(fresh.dataset.next);
    if ("reload" in part.dataset && !fresh?.dataset.every) return location.reload();
    if (!fresh) return;
    const focused = part.contains(document.activeElement) && document.activeElement.getAttribute("href");
    part.replaceWith(fresh);
    part = fresh;
    if (focused) part.querySelector(`[href="${CSS.escape(focused)}"]`)?.focus({ preventScroll: true });
  }
}

for (const [id, setUp] of [["upload", setUpUpload], ["score", setUpScoring], ["add", setUpAdding], ["live", keepLive]]) {
  const found = document.getElementById(id);
  if (found) setUp(found);
}
