import { Argument, Option } from "@commander-js/extra-typings";
import type { AddTapRequest } from "../../../shared/protocol/traffic/api.ts";
import { MAX_TAPPED_SERVICES } from "../../../shared/protocol/traffic/taps.ts";
import type { ServiceName } from "../../../shared/protocol/tunnel/messages.ts";
import { declaredProtocol } from "../../../shared/resources/intercept/service-ports.ts";
import { unlessAborted } from "../../../shared/util/async.ts";
import { UserError } from "../../../shared/util/errors.ts";
import { parseServiceOrWorkload } from "../../arguments.ts";
import { type CommandOptions, collect, defineCommand, EXIT, flagGroup } from "../../command.ts";
import { YES_FLAG } from "../../connect/connect-flags.ts";
import type { Session } from "../../connect/session.ts";
import { DIVERTING_FLAGS, KEY_FLAG } from "../../intercept/intercept-flags.ts";
import { print } from "../../output/print.ts";
import { note, warn, withSpinner } from "../../output/terminal.ts";
import { detailLines } from "../../output/text.ts";
import { hasAttachedRouters, viaDetails } from "../../output/via-text.ts";
import { startTap, withTapSession } from "../tap-session.ts";
import { findTracePath } from "../trace/path.ts";
import { parseTraceHead, readTraceBody } from "../trace/request.ts";
import { traceLines } from "../trace/text.ts";

const nameOf = ({ service, namespace }: ServiceName): string => `${service}.${namespace}`;

const ARGUMENTS = [new Argument("<url>", "the http:// URL to request")] as const;

const FLAGS = [
  new Option("--through <a,b>", "watch these Services, besides those that have routes").argParser(collect),
  KEY_FLAG,
  new Option("--sandbox <name>", "use this sandbox's key").conflicts("key"),
  YES_FLAG,
  flagGroup("The request:", [
    new Option("-X, --method <method>", "the request's method (default: GET, or POST with --data)"),
    new Option("-H, --header <name=value>", "a header to send; repeatable").argParser(collect),
    new Option("-d, --data <text>", "the request's body, or @file"),
    new Option("--http2", "use HTTP/2"),
    new Option("--grpc", "make a gRPC call, with --data as its encoded message"),
    new Option("--timeout <time>", "how long to wait for the response").default("30s"),
  ]),
  DIVERTING_FLAGS,
] as const;

type Options = CommandOptions<typeof FLAGS, typeof ARGUMENTS>;

export const command = defineCommand({
  description: "Send one request with your key, and show which Services get the key and which drops it",
  arguments: ARGUMENTS,
  flags: FLAGS,
  notes: "It exits with 1 if the key was dropped, or did not reach a Service that --through names.",
  examples: [
    "devtunnel trace http://frontend.shop/cart",
    "devtunnel trace http://frontend.shop/ --through frontend,products,reviews",
    "devtunnel trace http://orders:9090/shop.Orders/List --grpc",
  ],
  run,
});

async function run(options: Options): Promise<void> {
  const head = parseTraceHead(options);
  const typed = (options.through ?? [])
    .flatMap((list) => list.split(","))
    .map((name) => parseServiceOrWorkload(name.trim(), undefined));
  const sandbox = options.sandbox === undefined ? undefined : { name: options.sandbox };

  await withTapSession(options, { service: typed[0], wantsNames: false }, async (session) => {
    // The body may come from a file, which must not be read until root has been dropped.
    const request = { ...head, body: await readTraceBody(options) };
    const through = typed.map((each) => ({
      ...each,
      namespace: each.namespace ?? options.namespace ?? session.summary.namespace,
    }));
    const named = through.map(nameOf);
    const services = [...through, ...(await routedPorts(session)).filter((port) => !named.includes(nameOf(port)))];
    if (services.length === 0) {
      throw new UserError("No Service has a route, so there is nothing to watch.", {
        hint: "Name the Services that the request passes through, as in --through frontend,products.",
      });
    }
    if (services.length > MAX_TAPPED_SERVICES) warn(`A trace watches only the first ${MAX_TAPPED_SERVICES} ports.`);
    const tap = { kind: "trace" as const, services: services.slice(0, MAX_TAPPED_SERVICES), sandbox };
    const everything = { matchers: [], match: "any" as const, all: true };
    const started = await startTap(
      session,
      options,
      { ...tap, matching: everything },
      { shouldCheck: (name) => named.includes(name) },
    );
    const { id, key, ports } = started.tap;
    await session.commit();
    for (const line of detailLines(viaDetails(started.diverted.filter(hasAttachedRouters)))) note(line);

    const sending = session.daemon.call("trace", { id, request });
    const evidence = await withSpinner("Sending the request", () => unlessAborted(sending, session.signal));
    const { warnings } = await withSpinner("Leaving", () => session.daemon.call("untap", { ids: [id] }));
    const { status, grpcStatus, failure, complete, meshed } = evidence;
    const path = findTracePath(evidence);
    const watched = [...new Set(ports.map(nameOf))];
    const unreached = watched.filter((name) => !path.hops.some(({ service }) => service === name));
    const { method, url } = request;
    await print(
      options,
      { method, url, key, status, grpcStatus, failure, ...path, watched, unreached, meshed, complete },
      traceLines,
    );
    for (const warning of warnings) warn(warning);
    if (failure || path.drops.length > 0 || named.some((name) => unreached.includes(name)))
      process.exitCode = EXIT.failed;
  });
}

/** Lists the HTTP ports that are already diverted to the agent, for anyone's route, mirror, override or recording. */
async function routedPorts({ daemon }: Session): Promise<AddTapRequest["services"]> {
  const { routes, taps, diversions } = await daemon.call("list", {});
  // A route can outlast its Service, and a Service that is gone cannot be tapped.
  const onAgent = diversions.filter(({ state }) => state === "active" || state === "unverified").map(nameOf);
  const works = ({ state }: { state: string }): boolean => state !== "failed";
  const ports = [
    ...routes
      .filter(works)
      .filter(({ port, portName }) => declaredProtocol({ port, name: portName, protocol: "TCP" }) !== "other"),
    ...taps.filter((tap) => works(tap) && tap.kind !== "trace").flatMap((tap) => tap.ports),
  ].filter((port) => onAgent.includes(nameOf(port)));
  const distinct = new Map(ports.map((each) => [`${nameOf(each)}:${each.port}`, each]));
  return [...distinct.values()].map(({ service, namespace, port }) => ({ service, namespace, port: String(port) }));
}
