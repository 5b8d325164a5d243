// The root helper, which is the only part of devtunnel that runs as root. On the daemon's behalf it edits the hosts
// file and the firewall, and it undoes those changes when the daemon exits or is killed.
//
//   helper.js start UID   starts a helper for that user in the background
//   helper.js serve UID   runs that helper
//   helper.js clean       removes what a killed helper left behind
//
// Each command prints one line of JSON, a HelperStartResult.
import { fileURLToPath } from "node:url";
import { HOSTS } from "hosts-etc";
import { listenAsHelper, removeHelperSocket } from "../shared/host/helper-socket.ts";
import { trustedPath } from "../shared/host/trusted-path.ts";
import type { HelperStartResult } from "../shared/protocol/helper/api.ts";
import { messageOf, UserError } from "../shared/util/errors.ts";
import { detachHelper } from "./detach.ts";
import { Helper } from "./helper.ts";
import { linux } from "./linux.ts";
import { Machine } from "./machine.ts";
import { macos } from "./macos.ts";
import { type Platform, runCommand } from "./platform.ts";
import { windows } from "./windows.ts";

const PLATFORMS: Partial<Record<NodeJS.Platform, Platform>> = { linux, darwin: macos, win32: windows };

function report(outcome: HelperStartResult): void {
  process.stdout.write(`${JSON.stringify(outcome)}\n`);
}

async function start(uid: string): Promise<void> {
  process.stdout.write(await detachHelper(fileURLToPath(import.meta.url), uid));
}

async function serve(uid: number): Promise<Helper> {
  const platform = PLATFORMS[process.platform];
  if (!platform) throw new UserError(`Cluster names are not supported on ${process.platform}.`);
  const server = await listenAsHelper(uid);
  const machine = new Machine({ platform, hostsFile: () => trustedPath(HOSTS), run: runCommand });
  const exit = (): void => {
    removeHelperSocket();
    process.exit();
  };
  const helper = new Helper({ machine, uid, exit });
  server.on("connection", (socket) => helper.serve(socket));
  for (const event of ["SIGTERM", "SIGINT", "SIGHUP", "uncaughtException"]) process.on(event, () => helper.stop());
  report({ removed: await helper.removedLeftovers });
  return helper;
}

async function main([command, uid = ""]: string[]): Promise<void> {
  if (command === "clean") await (await serve(0)).stop();
  else if (command === "start" && /^\d+$/.test(uid)) await start(uid);
  else if (command === "serve" && /^\d+$/.test(uid)) await serve(Number(uid));
  else throw new UserError("Usage: helper.js start UID | serve UID | clean");
}

main(process.argv.slice(2)).catch((error: unknown) => {
  report({ error: messageOf(error) });
  process.exitCode = 1;
});
