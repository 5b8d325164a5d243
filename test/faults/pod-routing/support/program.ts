import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { build } from "esbuild";
import type { Peer } from "../../../cluster/support/peer.ts";
import type * as calls from "./program/calls.ts";

type Calls = typeof calls;

/** The functions of `program/calls.ts`, run in another process. */
export type Program = Pick<Peer, "close"> & {
  [Name in keyof Calls]: (...args: Parameters<Calls[Name]>) => Promise<Awaited<ReturnType<Calls[Name]>>>;
};

/** A `Peer` passes on a call of any name, so it can drive this program too. */
export const asProgram = (peer: Peer) => peer as unknown as Program;

/** The bundle has the peer's file name, so that the cluster tests' manifests run it. */
export async function bundleProgram(folder: string) {
  const outfile = join(folder, "peer.cjs");
  const entryPoints = [fileURLToPath(new URL("program/main.ts", import.meta.url))];
  await build({ entryPoints, outfile, bundle: true, platform: "node", minify: true, keepNames: true });
  return outfile;
}
