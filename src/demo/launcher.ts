import { access, constants, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { builtFile } from "../shared/util/package.ts";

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
