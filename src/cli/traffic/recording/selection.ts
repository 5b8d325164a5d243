import type { RecordingEntry } from "../../../shared/protocol/traffic/recording/format.ts";

export type EntryFilter = (entry: RecordingEntry) => boolean;

/** Whether an entry's field is as a term wants it. Terms are in lower case. */
const FIELDS = new Map<string, (entry: RecordingEntry, wanted: string) => boolean>([
  ["id", ({ id }, wanted) => id.toLowerCase() === wanted],
  ["method", ({ method }, wanted) => method.toLowerCase() === wanted],
  ["status", ({ status }, wanted) => hasStatus(String(status ?? "none"), wanted)],
  ["grpc", ({ grpcStatus }, wanted) => String(grpcStatus) === wanted],
  ["service", ({ service, namespace }, wanted) => wanted === service || wanted === `${service}.${namespace}`],
  ["port", ({ port }, wanted) => String(port) === wanted],
  ["key", ({ key }, wanted) => key?.toLowerCase() === wanted],
  ["by", ({ answeredBy }, wanted) => answeredBy === wanted],
]);

/** Terms that must all hold: `field:a,b`, or text to find in the method, URL, status or Service. `-` or `!` negates one. */
export function parseEntryFilter(text = ""): EntryFilter {
  const terms = text.toLowerCase().split(/\s+/).filter(Boolean).map(parseTerm);
  return (entry) => terms.every((holds) => holds(entry));
}

function parseTerm(term: string): EntryFilter {
  const [, not, rest = ""] = /^([-!]?)(.*)$/s.exec(term) ?? [];
  const [, name = "", list = ""] = /^(\w+):(.*)$/s.exec(rest) ?? [];
  const field = FIELDS.get(name);
  // A term that is still being typed hides nothing.
  if (!(field ? list : rest)) return () => true;
  const values = list.split(",");
  const holds: EntryFilter = field
    ? (entry) => values.some((value) => field(entry, value))
    : ({ method, url, status, service }) => `${method} ${url} ${status ?? ""} ${service}`.toLowerCase().includes(rest);
  return not ? (entry) => !holds(entry) : holds;
}

function hasStatus(status: string, wanted: string): boolean {
  return wanted !== "" && status.startsWith(wanted.replace(/(?<=\d)x{1,2}$/, ""));
}
