import { once } from "node:events";
import { Option } from "@commander-js/extra-typings";
import { hostAndPort } from "../../../shared/net/host-and-port.ts";
import { parseRoutingKey } from "../../../shared/net/routing/matcher-flags.ts";
import { addsKey, MAX_MAPPINGS, type ProxyMapping } from "../../../shared/protocol/daemon/mapping.ts";
import { unlessAborted } from "../../../shared/util/async.ts";
import { ignoreError } from "../../../shared/util/debug-log.ts";
import { UserError, usageError } from "../../../shared/util/errors.ts";
import { type CommandOptions, collect, defineCommand } from "../../command.ts";
import { type AttachedDaemon, explainOlderDaemon } from "../../connect/attach.ts";
import { YES_FLAG } from "../../connect/connect-flags.ts";
import { dropRootKeepingHelper } from "../../connect/root/privileges.ts";
import { withSession } from "../../connect/session.ts";
import { KEY_FLAG } from "../../intercept/intercept-flags.ts";
import { type Paint, print } from "../../output/print.ts";
import { note, warn } from "../../output/terminal.ts";
import { alignColumns } from "../../output/text.ts";
import { interruptSignal } from "../../process.ts";
import { parseMapping } from "../map-flag.ts";

const FLAGS = [
  new Option(
    "--map <scheme://host:port@local>",
    "what to serve where; the scheme is http, grpc, tcp or udp; repeatable",
  )
    .argParser(collect)
    .makeOptionMandatory(),
  KEY_FLAG,
  new Option("--sandbox <name>", "use this sandbox's key").conflicts(["key", "routegroup"]),
  new Option("--routegroup <name>", "use this route group's key").conflicts("key"),
  YES_FLAG,
] as const;

type Options = CommandOptions<typeof FLAGS>;

export const command = defineCommand({
  description: "Serve cluster addresses on local ports, and add a routing key to HTTP and gRPC requests",
  flags: FLAGS,
  examples: [
    "devtunnel proxy --map http://frontend.shop:80@localhost:8080",
    "devtunnel proxy --key ana --map grpc://orders:9090@9090 --map udp://statsd:8125@8125",
  ],
  run,
});

async function run(options: Options): Promise<void> {
  if (options.map.length > MAX_MAPPINGS) throw usageError(`--map may be given at most ${MAX_MAPPINGS} times.`);
  const requested = options.map.map(parseMapping).map((mapping) => inNamespace(mapping, options.namespace));
  if (options.key !== undefined) parseRoutingKey(options.key);

  // Mapped ports need no cluster names, so this command never asks for sudo. If the user ran it with sudo anyway, and
  // the command has to connect, it sets up the cluster names as `connect` does.
  const getHelper = await dropRootKeepingHelper(process.getuid?.() !== 0);
  const signal = interruptSignal();
  await withSession(options, { getHelper, signal, wantsNames: false }, async (session) => {
    const { daemon, fresh } = session;
    // This call never gets a response, so it ends only when the connection to the daemon does.
    const disconnected = daemon.call("proxyFailures", {}, note).catch(ignoreError("following the proxy's failures"));
    const key = await unlessAborted(chooseKey(options, session), signal);
    const serving = daemon.call("proxy", { key, mappings: requested }).catch((error: unknown) => {
      throw explainOlderDaemon(options, error);
    });
    const { mappings, warnings } = await unlessAborted(serving, signal);
    await session.keep();
    await print(options, { key, mappings, warnings }, render);
    for (const warning of warnings) warn(warning);
    note(`Press Ctrl-C to stop.${fresh ? " The connection stays until `devtunnel disconnect`." : ""}`);
    if (!signal.aborted) await Promise.race([disconnected, once(signal, "abort")]);
    if (!signal.aborted) throw new UserError("devtunnel was disconnected, so the proxy has ended.");
  });
}

/** Decides which routing key is added to the requests. */
async function chooseKey(options: Options, attached: AttachedDaemon): Promise<string> {
  if (options.sandbox === undefined && options.routegroup === undefined) return options.key ?? attached.summary.key;
  return (await import("../../sandbox/sandbox-client.ts")).routingKeyFromFlags(attached, options);
}

/** With --namespace, a bare Service name means that namespace and not the connection's. */
function inNamespace(mapping: ProxyMapping, namespace: string | undefined): ProxyMapping {
  const isBare = /^[\w-]+$/.test(mapping.host) && mapping.host !== "localhost";
  return namespace && isBare ? { ...mapping, host: `${mapping.host}.${namespace}` } : mapping;
}

function render({ key, mappings }: { key: string; mappings: ProxyMapping[] }, paint: Paint): string[] {
  return alignColumns(
    mappings.map(({ scheme, host, port, local }) => [
      `${paint.green("Proxying")} ${hostAndPort(local.host, local.port)}`,
      `→ ${scheme}://${hostAndPort(host, port)}`,
      addsKey({ scheme }) ? `with the key ${paint.bold(key)}` : "",
    ]),
  );
}
