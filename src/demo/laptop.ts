// The laptop's side of the demo: the local version of `products`, a port to the cluster's frontend, and a script for
// the CLI.

import { once } from "node:events";
import { access, constants, writeFile } from "node:fs/promises";
import { type AddressInfo, createServer, type Socket } from "node:net";
import { join } from "node:path";
import { SocksClient } from "socks";
import { splice } from "../shared/net/splice.ts";
import { ignoreError } from "../shared/util/debug-log.ts";
import { builtFile } from "../shared/util/package.ts";
import { type SampleDialer, sampleApp } from "./sample-workload.ts";

export const LOOPBACK = "127.0.0.1";

/** The line that the laptop's version of `products` adds to the response. */
export const LAPTOP_LINE = "products ON YOUR LAPTOP";

const ignoreDialError = ignoreError("connecting to the demo's frontend");
const ignoreSocketError = ignoreError("serving a connection to the demo");

interface LocalServer {
  port: number;
  close(): void;
}

/**
 * Returns a dialer that reaches cluster names through the daemon's SOCKS5 proxy at `socks` (`host:port`), which needs
 * no root.
 */
export function tunnelDialer(socks: string): SampleDialer {
  const { hostname, port: proxyPort } = new URL(`socks5://${socks}`);
  const proxy = { host: hostname, port: Number(proxyPort), type: 5 } as const;
  return {
    async dial(host, port) {
      const { socket } = await SocksClient.createConnection({ proxy, command: "connect", destination: { host, port } });
      socket.allowHalfOpen = true;
      return socket;
    },
  };
}

/** Starts the developer's version of `products`. Like the version in the cluster, it calls `reviews`. */
export function startLocalProducts(tunnel: SampleDialer): Promise<LocalServer> {
  const app = sampleApp(LAPTOP_LINE, tunnel, "reviews.shop");
  return listen((socket) => app.emit("connection", socket));
}

/**
 * Opens a local port that leads to `frontend`. It replaces the host name that `connect` would set up, which needs root.
 */
export function exposeFrontend(tunnel: SampleDialer): Promise<LocalServer> {
  return listen(async (socket) => {
    const frontend = await tunnel.dial("frontend.shop", 80).catch(ignoreDialError);
    if (frontend) splice(socket, frontend);
    else socket.destroy();
  });
}

async function listen(accept: (socket: Socket) => void): Promise<LocalServer> {
  const sockets = new Set<Socket>();
  const server = createServer({ allowHalfOpen: true, noDelay: true }, (socket) => {
    sockets.add(socket);
    accept(socket.on("error", ignoreSocketError).once("close", () => sockets.delete(socket)));
  });
  await once(server.listen(0, LOOPBACK), "listening");
  return {
    port: (server.address() as AddressInfo).port,
    close() {
      server.close();
      for (const socket of sockets) socket.destroy();
    },
  };
}

/**
 * Writes a script that runs the real CLI against the demo's daemon, and returns the shell command that starts it. The
 * script hides the user's own profiles and kubeconfig, so that nothing tried in the demo can reach a real cluster.
 */
export async function writeLauncher(folder: string): Promise<string> {
  const env = { DEVTUNNEL_STATE_DIR: folder, XDG_CONFIG_HOME: folder, KUBECONFIG: join(folder, "no-kubeconfig") };
  const command = [process.execPath, builtFile("cli.js")];
  return process.platform === "win32" ? writeBatchFile(folder, env, command) : writeShellScript(folder, env, command);
}

async function writeShellScript(folder: string, env: Record<string, string>, command: string[]): Promise<string> {
  const path = join(folder, "devtunnel");
  const exports = Object.entries(env).map(([name, value]) => `export ${name}=${quote(value)}`);
  await writeFile(path, ["#!/bin/sh", ...exports, `exec ${command.map(quote).join(" ")} "$@"\n`].join("\n"), {
    mode: 0o700,
  });
  // The temporary folder may be mounted `noexec`, in which case the script must be run through `sh`.
  return access(path, constants.X_OK).then(
    () => quote(path),
    () => `sh ${quote(path)}`,
  );
}

/** Writes the launcher for Windows. This has never been tested on Windows. */
async function writeBatchFile(folder: string, env: Record<string, string>, command: string[]): Promise<string> {
  const path = join(folder, "devtunnel.cmd");
  const literal = (text: string): string => `"${text.replaceAll("%", "%%")}"`;
  const sets = Object.entries(env).map(([name, value]) => `set ${literal(`${name}=${value}`)}`);
  await writeFile(path, ["@echo off", "setlocal", ...sets, `${command.map(literal).join(" ")} %*\r\n`].join("\r\n"));
  return path.includes(" ") ? `cmd /c "${path}"` : path;
}

function quote(word: string): string {
  return /^[\w./-]+$/.test(word) ? word : `'${word.replaceAll("'", `'\\''`)}'`;
}
