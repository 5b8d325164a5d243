import { usageError } from "../../../shared/util/errors.ts";
import { quoted, wildcardMatcher } from "../../../shared/util/text.ts";
import type { DiffLocation, JsonPathStep } from "./diff.ts";

export interface IgnoreRule {
  text: string;
  covers(location: DiffLocation): boolean;
}

/** Headers that differ between two correct responses, or that a proxy in front of the pod adds. */
const VOLATILE_HEADERS = `date age expires last-modified etag server via alt-svc server-timing traceparent
  tracestate traceresponse request-id x-request-id x-correlation-id x-trace-id x-amzn-trace-id x-b3-* x-envoy-*
  x-response-time x-runtime`.split(/\s+/);

/** Matches any number of path steps. */
const DEEP = "**";
type StepPattern = typeof DEEP | ((step: JsonPathStep) => boolean);

const QUOTED = String.raw`"(?:[^"\\]|\\.)*"`;
const STEP = new RegExp(String.raw`\.\.(?=[^.])|\.?\[(\d+|\*?|${QUOTED})\]|\.?([^.[\]"]+)`, "y");
const LIST_ITEM = new RegExp(`(?:${QUOTED}|[^,])+`, "g");

/** Parses the values of `--ignore`. Each is a pattern, or a comma-separated list of patterns. */
export function parseIgnores(values: string[]): IgnoreRule[] {
  return values.flatMap((value) => value.match(LIST_ITEM) ?? [value]).map((text) => parseIgnore(text.trim()));
}

export function defaultIgnores(): IgnoreRule[] {
  return VOLATILE_HEADERS.map((name) => parseIgnore(`header:${name}`));
}

function parseIgnore(text: string): IgnoreRule {
  const [, header] = /^(?:header|trailer):\s*(.*)$/is.exec(text) ?? [];
  if (text === "" || header === "") throw notAPattern(text);
  const headerName = header ?? (/^[\w*-]+$/.test(text) ? text : undefined);
  const isHeader = headerName === undefined ? () => false : wildcardMatcher([headerName.toLowerCase()]);
  const steps = header === undefined ? parsePath(text) : undefined;
  const covers = (location: DiffLocation): boolean => {
    if (location.part === "body") return steps !== undefined && matchesPrefix(steps, location.path);
    return location.part !== "status" && isHeader(location.name);
  };
  return { text, covers };
}

function parsePath(text: string): StepPattern[] {
  const root = /^\$(?=$|[.[])/.test(text) ? 1 : 0;
  const steps: StepPattern[] = root ? [] : [DEEP];
  for (STEP.lastIndex = root; STEP.lastIndex < text.length; ) {
    const match = STEP.exec(text);
    if (!match) throw notAPattern(text);
    const [, bracketed, name] = match;
    steps.push(bracketed === undefined ? namePattern(name) : bracketPattern(bracketed, text));
  }
  return steps;
}

function namePattern(name: string | undefined): StepPattern {
  if (name === undefined || name === DEEP) return DEEP;
  const matches = wildcardMatcher([name]);
  return (step) => matches(String(step));
}

function bracketPattern(inside: string, text: string): StepPattern {
  if (inside === "" || inside === "*") return () => true;
  try {
    const wanted: unknown = JSON.parse(inside);
    return (step) => step === wanted;
  } catch {
    throw notAPattern(text);
  }
}

/** Whether the pattern matches `path` or one of its ancestors. */
function matchesPrefix(pattern: StepPattern[], path: JsonPathStep[], from = 0, at = 0): boolean {
  const [wanted, step] = [pattern[from], path[at]];
  if (wanted === undefined) return true;
  if (wanted !== DEEP) return step !== undefined && wanted(step) && matchesPrefix(pattern, path, from + 1, at + 1);
  return (
    matchesPrefix(pattern, path, from + 1, at) || (step !== undefined && matchesPrefix(pattern, path, from, at + 1))
  );
}

function notAPattern(text: string): Error {
  return usageError(
    `--ignore ${quoted(text)} names no field or header.`,
    "Write it as updatedAt, '$.items[*].id' or header:x-build.",
  );
}
