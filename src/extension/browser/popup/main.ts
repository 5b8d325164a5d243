// The popup, in which the user chooses, edits and imports set-ups. It sends each action to the service worker, and
// renders the overview that comes back.

import { messageOf } from "../../../shared/util/errors.ts";
import { decodeText } from "../../../shared/util/files/text-bytes.ts";
import { hostsOf } from "../../settings/access.ts";
import { MAX_SETTINGS_BYTES } from "../../settings/file.ts";
import { callWorker, type PopupCall, type PopupOverview } from "../messages.ts";
import { addRedirect, byId, type EditorDraft, entryElements, fillEditor, readEditor } from "./views.ts";

const toggle = byId<HTMLInputElement>("switch");
const picker = byId<HTMLInputElement>("file");

function showNotice(text: string | undefined, origins: string[] = []): void {
  byId("notice").hidden = !text;
  byId("notice-text").textContent = text ?? "";
  byId("allow").hidden = origins.length === 0;
  byId("allow").onclick = () => requestAccess(origins);
}

function showFailure(error: unknown): void {
  showNotice(messageOf(error));
}

function showView(view: "home" | "editor"): void {
  for (const id of ["home", "editor"]) byId(id).hidden = id !== view;
}

function render(overview: PopupOverview): void {
  const { on, entries, team, problem, missingAccess } = overview;
  const name = entries.find(({ isChosen }) => isChosen)?.setup.name;
  document.body.dataset.state = problem ? "stuck" : on ? "on" : "off";
  byId("status").textContent = on ? `${problem ? "Not in force" : "On"}: ${name}` : "Off";
  Object.assign(toggle, { checked: on, ariaChecked: String(on), disabled: entries.length === 0 });

  const list = byId("entries");
  const hadFocus = list.contains(document.activeElement);
  list.replaceChildren(
    ...entryElements(overview, {
      choose: (choice) => send({ call: "choose", choice }),
      edit: (setup) => edit({ setup, replaces: setup.name }),
    }),
  );
  if (hadFocus) list.querySelector<HTMLElement>(":checked")?.focus();
  byId("empty").hidden = entries.length > 0;
  byId("imported").hidden = !team?.isImported;

  const hosts = hostsOf(missingAccess.buttons).join(", ");
  if (problem) showNotice(problem, missingAccess.setup);
  else showNotice(hosts && `Buttons on pull requests need access to ${hosts}.`, missingAccess.buttons);
  showView("home");
  void chrome.storage.session.remove("draft");
}

/**
 * Sends a call and renders the result. Host permissions are requested only after the change has been saved, because the
 * browser's permission prompt may close the popup.
 */
async function send(call: PopupCall): Promise<void> {
  try {
    const overview = await callWorker(call);
    render(overview);
    if (["choose", "switch", "save"].includes(call.call)) await requestAccess(overview.missingAccess.setup);
  } catch (error) {
    showFailure(error);
  }
}

async function requestAccess(origins: string[]): Promise<void> {
  if (origins.length > 0 && (await chrome.permissions.request({ origins }))) await send({ call: "overview" });
}

function edit(draft: EditorDraft): void {
  const { replaces } = draft;
  showNotice(undefined);
  showView("editor");
  fillEditor(draft);
  // Save the draft on every keystroke, because the popup closes as soon as the user clicks away to copy a key or an
  // address.
  byId("editor").oninput = () => chrome.storage.session.set({ draft: { setup: readEditor(), replaces } });
  byId("editor").onsubmit = (event) => {
    event.preventDefault();
    void send({ call: "save", setup: readEditor(), replaces });
  };
  byId("delete").onclick = () => replaces && send({ call: "delete", name: replaces });
}

async function start(): Promise<void> {
  const isImporting = location.hash === "#import";
  document.body.classList.toggle("in-tab", isImporting);
  byId(isImporting ? "import" : "pick").hidden = true;
  const { draft } = await chrome.storage.session.get<{ draft?: EditorDraft }>("draft");
  await send({ call: "overview" });
  if (!draft || isImporting) return;
  edit(draft);
  await chrome.storage.session.set({ draft });
}

async function importFile(): Promise<void> {
  const file = picker.files?.[0];
  if (!file) return;
  // Without this, choosing the same file again after fixing it would not fire a change event.
  picker.value = "";
  if (file.size > MAX_SETTINGS_BYTES) throw new Error(`${file.name} is larger than the limit of 1 MiB.`);
  const text = decodeText(new Uint8Array(await file.arrayBuffer()), file.name);
  await send({ call: "import", text, fileName: file.name });
}

toggle.onchange = () => send({ call: "switch", on: toggle.checked });
picker.onchange = () => importFile().catch(showFailure);
// A file dialog can close the popup that opened it, so importing happens in a tab.
byId("import").onclick = () => chrome.tabs.create({ url: "popup.html#import" });
byId("pick").onclick = () => picker.click();
byId("forget").onclick = () => send({ call: "forget" });
byId("new").onclick = () => edit({});
byId("add-redirect").onclick = () => addRedirect();
byId("cancel").onclick = () => send({ call: "overview" });
void start();
