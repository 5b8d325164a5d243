import type { Command } from "commander";
import { collect } from "./command-parts.ts";

// The flags of the `traffic` commands that work on a recording, with no cluster.

const FILTER = "only these requests: text, status:5xx, method:post, service:name, id:…; a leading - excludes";

export function inspectCommand(traffic: Command): Command {
  return reading(traffic.command("inspect [id]"))
    .description("Browse a recording, or print the request with this id")
    .option("-f, --follow", "keep up with new requests");
}

export function replayCommand(traffic: Command): Command {
  return reading(traffic.command("replay"))
    .description("Send the recorded requests to your server, and show how its answers differ")
    .requiredOption("--to <address>", "your server: host:port, :port or port")
    .option("--diff", "compare each answer with the recorded one; exits with 1 if any differs")
    .option("--ignore <pattern>", "a JSON field or header:name that may differ; repeatable", collect)
    .option("--no-default-ignores", "also compare Date, ETag, request ids and the like")
    .option("--methods <a,b>", "the methods to send, or all (default: GET,HEAD,OPTIONS); gRPC is POST")
    .option("--header <name=value>", "set a header, such as a fresh credential; repeatable", collect)
    .option("--timeout <seconds>", "how long to wait for each answer", "30");
}

export function exportCommand(traffic: Command): Command {
  return reading(traffic.command("export"))
    .description("Write a recording as HAR 1.2, for browsers and other tools")
    .requiredOption("--har <file>", "the file to write, or - for standard output");
}

function reading(command: Command): Command {
  return command
    .option("--out-dir <folder>", "the recording (default: the last one made)")
    .option("--filter <terms>", FILTER);
}
