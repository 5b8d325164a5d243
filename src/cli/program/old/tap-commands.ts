import { type Command, Option } from "commander";
import { collect, connecting, diverting, matching, runs, YES } from "./command-parts.ts";

// The flags of `override` and `trace`.

const OVERRIDE_NOTE = `
An answer counts if it has the header "devtunnel-override: true". Otherwise the cluster answers.`;

const TRACE_NOTE = `
It exits with 1 if the key was dropped, or did not reach a Service that --through names.`;

export function addOverrideCommand(parent: Command): void {
  const override = parent
    .command("override [service]")
    .description("Let your local server answer some requests, and leave the rest to the cluster")
    .option("--with <address>", "your local server: host:port, :port or port")
    .option("--except-status <a,b>", "let each answer count, unless it has one of these HTTP statuses or gRPC codes")
    .option("-d, --detach", "go on in the background")
    .option("--port <port>", "the Service's port, by number or name")
    .option("--sandbox <name>", "take this sandbox's requests")
    .option("--workload <name>", "the sandbox's workload")
    .option("--workload-port <port>", "that workload's port");
  connecting(diverting(matching(override)))
    .addHelpText("after", OVERRIDE_NOTE)
    .action(runs("traffic", "override", { keepsRoot: true }));
  override.command("list").description("Show everyone's overrides").action(runs("traffic", "override-list"));
  override
    .command("delete [id-or-service]")
    .description("End an override of yours, those of a --sandbox, or --all")
    .action(runs("traffic", "override-delete"));
}

export function addTraceCommand(parent: Command): void {
  const trace = parent
    .command("trace <url>")
    .description("Send one request with your key, and show which Services get the key and which drops it")
    .option("--through <a,b>", "watch these Services, besides those that have routes", collect)
    .option("--key <key>", "the routing key, in place of your own")
    .addOption(new Option("--sandbox <name>", "use this sandbox's key").conflicts("key"))
    .option("-X, --method <method>", "the request's method (default: GET, or POST with --data)")
    .option("-H, --header <name=value>", "a header to send; repeatable", collect)
    .option("-d, --data <text>", "the request's body, or @file")
    .option("--http2", "speak HTTP/2")
    .option("--grpc", "make a gRPC call, with --data as its encoded message")
    .option("--timeout <time>", "how long to wait for the answer", "30s")
    .option(...YES);
  diverting(trace)
    .addHelpText("after", TRACE_NOTE)
    .action(runs("traffic", "trace", { keepsRoot: true }));
}
