import { displayName } from "../../../shared/protocol/router/workload-name.ts";
import type { TraceResponse } from "../../../shared/protocol/traffic/trace.ts";
import type { Paint } from "../../output/print.ts";
import { pluralize, tableWithHeading } from "../../output/text.ts";
import type { KeyDrop, PossibleKeyDrop, TraceHop, TracePath } from "./path.ts";

interface TraceResult extends TracePath, TraceResponse {
  method: string;
  url: string;
  key: string;
  watched: string[];
  /** The watched Services that the request did not reach. */
  unreached: string[];
  /** The watched Services that a mesh diverts. */
  meshed: string[];
  complete: boolean;
}

const GUIDE = "docs/guides/carrying-the-key.md shows how to pass it on.";

export function traceLines(result: TraceResult, paint: Paint): string[] {
  const { method, url, key, status, grpcStatus, failure, hops } = result;
  const outcome = failure ?? (grpcStatus === undefined ? String(status) : `gRPC status ${grpcStatus}`);
  const rows = (parent: number | undefined, depth: number): string[][] =>
    hops.flatMap((hop, index) => (hop.parent === parent ? [rowOf(hop, depth, paint), ...rows(index, depth + 1)] : []));
  const heading = ["SERVICE", "KEY", "RESPONSE", "REQUEST"];
  return [
    `${method} ${url} with the key ${key}: ${failure ? paint.red(outcome) : outcome}`,
    ...(hops.length > 0 ? ["", ...tableWithHeading(heading, rows(undefined, 0), paint)] : []),
    "",
    ...findings(result, paint),
  ];
}

function rowOf(
  { service, via, hasKey, carriers, basis, request, answer }: TraceHop,
  depth: number,
  paint: Paint,
): string[] {
  const name = `${depth > 0 ? `${"  ".repeat(depth - 1)}└ ` : ""}${displayName(service)}${via ? ` (called by ${via})` : ""}`;
  if (basis === "sent") return [name, "sent", paint.dim("not watched"), ""];
  const key = hasKey ? paint.green(`in ${carriers.join(", ")}`) : paint.red("missing");
  return [name, key, describeResponse(answer), `${request?.method} ${request?.target}`];
}

function describeResponse(answer: TraceHop["answer"]): string {
  if (!answer) return "none";
  const { status, by, holder, to } = answer;
  if (by === "pods" || by === "devtunnel") return `${status} from ${by === "pods" ? "its pods" : "the agent"}`;
  return `${status} from ${by === "sandbox" ? `the sandbox ${holder}` : `the ${by} of ${holder}`} (${to})`;
}

function findings(result: TraceResult, paint: Paint): string[] {
  const { hops, drops, doubts, unreached, keyIsShared, meshed, complete } = result;
  const seen = hops.filter(({ basis }) => basis !== "sent");
  const unwatched = hops.find(({ basis }) => basis === "sent")?.service;
  const hidden = unreached.filter((service) => meshed.includes(service));
  const silent = unreached.filter((service) => !hidden.includes(service) && !doubts.some(({ to }) => to === service));
  const isWhole = seen.length > 0 && drops.length === 0 && doubts.length === 0;
  const doubtful = [
    ...doubts.map(possibleDropText),
    ...(silent.length > 0
      ? [
          `Not seen on this request's path: ${silent.map(displayName).join(", ")}. Either it does not lead there, or a caller's old connection bypasses devtunnel.`,
        ]
      : []),
    ...(hidden.length > 0
      ? [
          `Neither the key nor this trace's id was seen at ${hidden.join(", ")}. A mesh shows only requests that have one, so either the path does not lead there, or a caller drops both.`,
        ]
      : []),
    ...(keyIsShared && seen.some(({ basis }) => basis === "key")
      ? ["Other requests carry this key too, so some of those above may not follow from this one."]
      : []),
    ...(complete ? [] : ["There was too much traffic to see every request, so some may be missing."]),
  ];
  return [
    ...drops.map((drop) => `${paint.red("✗")} ${dropText(drop, unwatched)}`),
    ...(isWhole ? [`${paint.green("✓")} Every request that was seen on the path had the key.`] : []),
    ...doubtful.map((text) => `${paint.yellow("?")} ${text}`),
    ...carrierAdvice(seen),
    ...(drops.length > 0 || doubts.some(({ byHadKey }) => byHadKey) ? [GUIDE] : []),
  ];
}

function dropText({ by, to, lastKeyed, basis }: KeyDrop, unwatched: string | undefined): string {
  const timing =
    by === unwatched
      ? `This is inferred from timing, and whom else ${by} served was not seen: name it in --through to be sure.`
      : "This is inferred from timing: no other traffic explains that call.";
  const proof = basis === "timing" ? timing : "The call had this trace's id.";
  if (by === lastKeyed) return `${by} drops the key: it got the key, and called ${to} without it. ${proof}`;
  const where = lastKeyed ? `after ${lastKeyed}` : "on the way in";
  return `The key is lost ${where}: ${by}, which was not seen to get it, called ${to} without it. Name the Services before ${to} in --through.`;
}

function possibleDropText({ by, to, requests, byHadKey }: PossibleKeyDrop): string {
  const calls = `${to} got no request with the key, and ${pluralize(requests, "request")} without it from ${by} meanwhile.`;
  return byHadKey
    ? `${calls} ${by} may drop the key, but other traffic could explain that too. Trace again when it is quieter.`
    : `${calls} Those may be anyone's. If ${by} is on the path, name it in --through.`;
}

/** A trace sends the key both in its own header and in `baggage`. Users mostly send one, so say if only one works. */
function carrierAdvice(seen: TraceHop[]): string[] {
  const only = seen.find(({ carriers }) => carriers.length === 1 && carriers[0] === "baggage");
  return only
    ? [`${only.service} gets the key only in baggage, so send it there: -H 'baggage: devtunnel-key=KEY'.`]
    : [];
}
