import { type Command, Option } from "commander";
import { EXPOSURES } from "../../../shared/gateway/exposure-kinds.ts";
import { collect, runs } from "./command-parts.ts";

// The commands and flags for reaching a cluster with a token.

const PATH_PREFIX = ["--path-prefix <path>", "serve below this path, such as /devtunnel"] as const;
const PREVIEW_URL = [
  "--preview-url <url>",
  "where browsers open preview links, such as https://*.preview.example.com; or none",
] as const;

export function addRelayCommands(program: Command): void {
  program
    .command("cluster")
    .description("See what you can reach")
    .command("list")
    .description("Show your profiles and a relay's clusters, and whether each agent answers")
    .action(runs("admin", "cluster"));

  const relay = withTokenFile(program.command("relay"))
    .description("Run the server that agents and laptops both dial")
    .option("--listen <address>", "host:port or :port (default: :8443 with TLS, else 127.0.0.1:8443)")
    .option("--tls-cert <file>", "the certificate chain to serve, in PEM")
    .option("--tls-key <file>", "its key")
    .option(...PATH_PREFIX)
    .option(...PREVIEW_URL)
    .action(runs("admin", "relay"));
  exposing(relay.command("manifest"), EXPOSURES)
    .description("Print a relay's objects, for kubectl apply or Git")
    .option("--image <image>", "the Node image to run the relay in")
    .action(runs("admin", "relay-manifest"));

  const token = program.command("token").description("Say who may use a relay or an exposed agent");
  storing(token.command("create <name>"))
    .description("Make a token and print it, this once")
    .addOption(new Option("--role <role>", "who holds it").choices(["developer", "agent"]).default("developer"))
    .option("--clusters <a,b>", "only for these of a relay's clusters; for an agent, its cluster's name")
    .option("--namespaces <a,b>", "only for these namespaces")
    .option("--expires <duration>", "such as 12h, 30d, 1w or never (default: 90d; for an agent, never)")
    .action(runs("admin", "token-create"));
  storing(token.command("list")).description("Show the tokens").action(runs("admin", "token-list"));
  storing(token.command("revoke <name>"))
    .description("Delete a token, and end its sessions")
    .action(runs("admin", "token-revoke"));
}

/** For `agent install` and `agent manifest`. */
export function withEntranceFlags(command: Command): Command {
  exposing(command, ["none", ...EXPOSURES])
    .option("--relay <url>", "dial this relay, or none")
    .option("--relay-ca-file <file>", "the authority that signed the relay's certificate")
    .option("--relay-allow-plaintext", "let the agent's token go to a ws:// relay");
  if (command.name() !== "install") return command;
  return command.option("--relay-token-file <file>", "the agent's token for the relay; - reads it from standard input");
}

function exposing(command: Command, kinds: readonly string[]): Command {
  return command
    .addOption(new Option("--expose <how>", "let holders of a token dial it").choices(kinds))
    .option("--host <name>", "the host name to expose it under")
    .addOption(new Option("--domain <name>", "expose it under a name of its own in this domain").conflicts("host"))
    .option(...PATH_PREFIX)
    .option(...PREVIEW_URL)
    .option("--tls-secret <name>", "the Secret with its certificate")
    .option("--node-port <port>", "the node port, in place of one that the cluster picks")
    .option("--ingress-class <name>", "the class of the Ingress")
    .option("--annotation <key=value>", "for the Ingress or Route, else for the Service; repeatable", collect);
}

function withTokenFile(command: Command): Command {
  return command.option("--tokens <file>", "the relay's tokens (default: ~/.config/devtunnel/tokens.json)");
}

function storing(command: Command): Command {
  const where = new Option("--in <where>", "in the cluster: for a relay from its manifest, or for an exposed agent");
  return withTokenFile(command).addOption(where.choices(["relay", "agent"]).conflicts("tokens"));
}
