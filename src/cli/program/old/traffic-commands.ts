import { type Command, Option } from "commander";
import { collect, diverting, matching, runs, YES } from "./command-parts.ts";

const FILTER = "only these requests: text, status:5xx, method:post, service:name, id:…; a leading - excludes";

export function addTrafficCommands(program: Command): void {
  const traffic = program.command("traffic").description("Record requests, then inspect, replay or export them");
  reading(traffic.command("inspect [id]"))
    .description("Browse a recording, or print the request with this id")
    .option("-f, --follow", "keep up with new requests")
    .action(runs("traffic", "traffic-inspect"));
  reading(traffic.command("replay"))
    .description("Send the recorded requests to your server, and show how its answers differ")
    .requiredOption("--to <address>", "your server: host:port, :port or port")
    .option("--diff", "compare each answer with the recorded one; exits with 1 if any differs")
    .option("--ignore <pattern>", "a JSON field or header:name that may differ; repeatable", collect)
    .option("--no-default-ignores", "also compare Date, ETag, request ids and the like")
    .option("--methods <a,b>", "the methods to send, or all (default: GET,HEAD,OPTIONS); gRPC is POST")
    .option("--header <name=value>", "set a header, such as a fresh credential; repeatable", collect)
    .option("--timeout <seconds>", "how long to wait for each answer", "30")
    .action(runs("traffic", "traffic-replay"));
  reading(traffic.command("export"))
    .description("Write a recording as HAR 1.2, for browsers and other tools")
    .requiredOption("--har <file>", "the file to write, or - for standard output")
    .action(runs("traffic", "traffic-export"));
  addRecordCommand(traffic);
}

function addRecordCommand(traffic: Command): void {
  const record = traffic
    .command("record [service]")
    .description("Write requests and their answers to disk, until Ctrl-C")
    .option("--sandbox <name>", "record this sandbox's requests")
    .option("--port <port>", "only this port of the Service; repeatable", collect)
    .option("--out-dir <folder>", "where to record (default: in the state folder)")
    .option("--clean", "remove the folder's earlier requests")
    .option("--inspect", "show the recording as it grows")
    .addOption(
      new Option("--short", "only list the requests, and store none").conflicts(["outDir", "clean", "inspect"]),
    )
    .option("--to-file <file>", "also append each request's description to this file, as a line of JSON")
    .option("--keep-credentials", "do not mask Authorization, cookies, tokens and the like")
    .option("--mask <header>", "mask this header too; repeatable", collect)
    .option(...YES);
  diverting(matching(record)).action(runs("traffic", "traffic-record", { keepsRoot: true }));
}

function reading(command: Command): Command {
  return command
    .option("--out-dir <folder>", "the recording (default: the last one made)")
    .option("--filter <terms>", FILTER);
}
