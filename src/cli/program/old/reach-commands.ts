import { type Command, InvalidArgumentError, Option } from "commander";
import { collect, runs, YES } from "./command-parts.ts";

// The flags of `forward` and `proxy`, and those of `connect` that shape what leaves this machine.

export function addForwardCommand(parent: Command): void {
  const starting = ["address", "podRunningTimeout", "detach"];
  parent
    .command("forward [arguments...]")
    .alias("port-forward")
    .usage("[options] TYPE/NAME [LOCAL:]REMOTE...")
    .description("Forward local ports to a pod as kubectl does, and follow it through rollouts")
    .option("-l, --selector <selector>", "choose the pod by its labels, in place of TYPE/NAME")
    .option("--address <a,b>", "where to listen: IP addresses or localhost (default: localhost)", collect)
    .option("--pod-running-timeout <time>", "how long to wait for a pod at the start (default: 1m)")
    .option("-d, --detach", "go on in the background")
    .addOption(new Option("--list", "show those in the background").conflicts([...starting, "selector", "stop"]))
    .addOption(
      new Option("--stop", "end those in the background: by local port, TYPE/NAME, or all").conflicts(starting),
    )
    .action(runs("forward", "forward"));
}

export function addProxyCommand(parent: Command): void {
  parent
    .command("proxy")
    .description("Serve cluster addresses on local ports, and add a routing key to HTTP and gRPC")
    .requiredOption("--map <scheme://host:port@local>", "http, grpc, tcp or udp; repeatable", collect)
    .option("--key <key>", "the routing key, in place of your own")
    .addOption(new Option("--sandbox <name>", "use this sandbox's key").conflicts(["key", "routegroup"]))
    .addOption(new Option("--routegroup <name>", "use this route group's key").conflicts("key"))
    .option(...YES)
    .action(runs("forward", "proxy", { keepsRoot: true }));
}

export function withOutboundFlags(connect: Command): Command {
  return connect
    .option("--inject-key", "add your key to HTTP requests that you send to cluster names")
    .option("--no-inject-key", "stop doing that")
    .option("--socks-port <port>", "the local port of the SOCKS5 and HTTP proxy (default: as last time)", parsePort);
}

function parsePort(text: string): number {
  if (/^\d+$/.test(text) && Number(text) >= 1 && Number(text) <= 65535) return Number(text);
  throw new InvalidArgumentError("Ports go from 1 to 65535.");
}
