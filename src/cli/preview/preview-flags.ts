import { Argument, Option } from "@commander-js/extra-typings";
import * as v from "valibot";
import { ENTRY_PATH, splitEntryPath } from "../../shared/gateway/preview-address.ts";
import { RoutingKey } from "../../shared/net/routing/rule.ts";
import {
  LandingPath,
  type LinkRequest,
  type LinkSubjectRef,
  MAX_LINK_LIFETIME_MS,
} from "../../shared/protocol/preview/calls.ts";
import { LINK_ID, parseLinkToken } from "../../shared/protocol/preview/link-token.ts";
import { DnsLabel } from "../../shared/protocol/sandbox/fields.ts";
import { durationMs } from "../../shared/util/duration.ts";
import { usageError } from "../../shared/util/errors.ts";
import { quoted } from "../../shared/util/text.ts";
import { parseService } from "../arguments.ts";
import type { CommandOptions, FlagValues } from "../command.ts";
import { parseName } from "../sandbox/options.ts";

/** The flags that choose a link's subject. `phrase` begins their help, as in "show this". */
export function subjectFlags(phrase: string) {
  return [
    new Option("--sandbox <name>", `${phrase} sandbox`),
    new Option("--routegroup <name>", `${phrase} route group`).conflicts("sandbox"),
  ] as const;
}

export const PREVIEW_FLAGS = [
  ...subjectFlags("show this"),
  new Option("--ttl <time>", "how long the link works, up to 30d (default: 1d for intercepts, else 7d)"),
  new Option("--port <port>", "the port of the Service, by number or name"),
  new Option("--path <path>", "the page that the link opens"),
  new Option("--key <key>", "the key to show, if your intercepts have several").conflicts(["sandbox", "routegroup"]),
] as const;

export const PREVIEW_ARGUMENTS = [
  new Argument("[service]", "the Service that the link opens, such as a frontend"),
] as const;

type SubjectOptions = FlagValues<ReturnType<typeof subjectFlags>>;
type PreviewOptions = CommandOptions<typeof PREVIEW_FLAGS, typeof PREVIEW_ARGUMENTS>;

export function parseSubject({ sandbox, routegroup }: SubjectOptions): LinkSubjectRef | undefined {
  if (sandbox !== undefined) return { type: "sandbox", name: parseName(sandbox) };
  return routegroup === undefined ? undefined : { type: "routegroup", name: parseName(routegroup) };
}

export function parseLinkRequest(options: PreviewOptions): Omit<LinkRequest, "defaultNamespace"> {
  const { service, ttl, port, path, key } = options;
  if (key !== undefined && !v.is(RoutingKey, key)) throw usageError(`${quoted(key)} is not a routing key.`);
  if (port !== undefined && !v.is(DnsLabel, port)) {
    throw usageError(`--port ${quoted(port)} names no port.`, "Write it as --port 80 or --port http.");
  }
  return {
    ...(service !== undefined && parseService(service, undefined)),
    subject: parseSubject(options),
    key,
    port,
    path: path === undefined ? undefined : parsePath(path),
    lifeMs: ttl === undefined ? undefined : parseTtl(ttl),
  };
}

/**
 * Reads a link's id or URL. The error never quotes the input, because a mistyped URL still holds most of the secret.
 */
export function parseLinkId(typed: string): string {
  const id = LINK_ID.test(typed) ? typed : parseLinkToken(splitEntryPath(typed.split(ENTRY_PATH)[1] ?? "").token)?.id;
  if (id) return id;
  throw usageError("That is neither a link's id nor its whole URL.", "`devtunnel preview list` shows both.");
}

function parseTtl(typed: string): number {
  const ms = durationMs(typed);
  if (ms !== undefined && ms <= MAX_LINK_LIFETIME_MS) return ms;
  throw usageError(`${quoted(typed)} is not a time of up to 30 days.`, "Write --ttl as 30m, 4h, 2d or 1w.");
}

function parsePath(typed: string): string {
  const path = typed.replace(/[^!-~]+/g, encodeURIComponent);
  if (v.is(LandingPath, path)) return path;
  throw usageError(`${quoted(typed)} is not a path of up to 500 characters.`, "Write it as --path /cart.");
}
