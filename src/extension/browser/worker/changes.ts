import * as v from "valibot";
import { UserError } from "../../../shared/util/errors.ts";
import { explainIssue } from "../../../shared/util/yaml/schema-issues.ts";
import { parseSettings } from "../../settings/file.ts";
import { MAX_SETUPS, Setup } from "../../settings/schema.ts";
import type { PopupCall } from "../messages.ts";
import { entriesOf, type State, setupOf } from "./state.ts";

/** The state after a call from the popup. It is off whenever the chosen set-up is gone. */
export function changed(state: State, call: PopupCall): State {
  const next = applied(state, call);
  return setupOf(next, next.chosen) ? next : { ...next, on: false, chosen: undefined };
}

function applied(state: State, call: PopupCall): State {
  switch (call.call) {
    case "overview":
      return state;
    case "choose":
      return { ...state, chosen: call.choice, on: true };
    case "switch":
      return {
        ...state,
        chosen: setupOf(state, state.chosen) ? state.chosen : entriesOf(state)[0]?.choice,
        on: call.on,
      };
    case "save":
      return withOwn(state, parseSetup(call.setup), call.replaces);
    case "delete":
      return { ...state, own: state.own.filter(({ name }) => name !== call.name) };
    case "import":
      return withImported(state, parseSettings(call.text, call.fileName));
    case "forget":
      return withImported(state, undefined);
  }
}

/** Other settings may give the chosen name another meaning, which nobody has chosen. */
function withImported(state: State, imported: State["imported"]): State {
  return { ...state, imported, on: state.on && state.chosen?.from === "own" };
}

function withOwn(state: State, setup: Setup, replaces: string | undefined): State {
  const others = state.own.filter(({ name }) => name !== replaces);
  if (others.some(({ name }) => name === setup.name)) throw new UserError(`You have a set-up named "${setup.name}".`);
  if (others.length >= MAX_SETUPS) throw new UserError(`You can have at most ${MAX_SETUPS} set-ups.`);
  const own = [...others, setup].sort((a, b) => a.name.localeCompare(b.name));
  return { ...state, own, chosen: { from: "own", name: setup.name }, on: true };
}

/** Its errors name the fields as the popup's form does. */
function parseSetup(input: unknown): Setup {
  const result = v.safeParse(Setup, input);
  if (result.success) return result.output;
  const message = explainIssue(result.issues[0], Setup)
    .message.replace(/^the file/, "a set-up")
    .replace(/^(site|redirect)s\[(\d+)\]/, (_, field, index) => `${field} ${Number(index) + 1}`)
    .replace(/^(redirect \d+)\.(\w+)/, '$1: "$2"');
  throw new UserError(`${message.charAt(0).toUpperCase()}${message.slice(1)}.`);
}
