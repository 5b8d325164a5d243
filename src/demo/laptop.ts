import { once } from "node:events";
import { access, constants, writeFile } from "node:fs/promises";
import { type AddressInfo, createServer, type Socket } from "node:net";
import { join } from "node:path";
import { SocksClient } from "socks";
import { splice } from "../shared/net/splice.ts";
import { builtFile } from "../shared/util/package.ts";
import { type Dialer, sampleApp } from "./sample-workload.ts";

export const LOOPBACK = "127.0.0.1";

/** What the laptop's version of `products` adds to the answer. */
export const LAPTOP_LINE = "products ON YOUR LAPTOP";

interface LocalServer {
  port: number;
  close(): void;
}

/** Reaches cluster names through the daemon's proxy, at `host:port`, which needs no root. */
export function tunnelDialer(socks: string): Dialer {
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

/** The developer's version of `products`. Like the cluster's, it calls `reviews`. */
export function startLocalProducts(tunnel: Dialer): Promise<LocalServer> {
  const app = sampleApp(LAPTOP_LINE, tunnel, "reviews.shop");
  return listen((socket) => app.emit("connection", socket));
}

/** A port that leads to `frontend`. It stands in for the name that `connect` would publish with root. */
export function exposeFrontend(tunnel: Dialer): Promise<LocalServer> {
  return listen(async (socket) => {
    const frontend = await tunnel.dial("frontend.shop", 80).catch(() => undefined);
    if (frontend) splice(socket, frontend);
    else socket.destroy();
  });
}

async function listen(accept: (socket: Socket) => void): Promise<LocalServer> {
  const sockets = new Set<Socket>();
  const server = createServer({ allowHalfOpen: true, noDelay: true }, (socket) => {
    sockets.add(socket);
    accept(socket.on("error", () => {}).once("close", () => sockets.delete(socket)));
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
 * Writes a script that runs the real CLI against the demo's daemon, and returns the words that start it in a shell.
 * It hides the user's own profiles and kubeconfig, so that nothing tried in the demo can reach a real cluster.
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
  // A temporary folder may be mounted `noexec`.
  return access(path, constants.X_OK).then(
    () => quote(path),
    () => `sh ${quote(path)}`,
  );
}

/** Untested. */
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
