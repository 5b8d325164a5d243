import { once } from "node:events";
import { connect } from "node:net";
import { detachHelper } from "../../../helper/index.ts";
import { HELPER_ADDRESS, HELPER_API } from "../../../shared/protocol/helper/api.ts";
import { codeOf, messageOf } from "../../../shared/util/errors.ts";
import { builtFile } from "../../../shared/util/package.ts";
import { Peer } from "../../../shared/util/rpc.ts";
import { pause, within } from "../../../shared/util/async.ts";
import { assertCanElevate, type ElevationOptions, isRoot, parseHelperOutput, runHelper } from "./elevation.ts";
import { invokingUser } from "./sudo.ts";

/** One that is `serving` has a live daemon. One that is `busy` may be about to go. */
type HelperState = "held" | "serving" | "busy" | "none";

/** The time that a helper has to undo its work once its daemon is gone. */
const UNDO_MS = 2000;

/**
 * Leaves a root helper waiting for the daemon's claim; unclaimed, it goes soon after this process.
 * Under sudo it needs root until it has settled or called `onSpawned`.
 */
export async function startHelper(
  { ask }: ElevationOptions,
  onSpawned?: () => void,
): Promise<{ address: string } | { unavailable: string }> {
  const uid = invokingUser()?.uid ?? process.getuid?.() ?? 0;
  try {
    assertCanElevate(ask);
    let found = await reserveHelper(uid);
    for (
      const deadline = Date.now() + UNDO_MS;
      found === "busy" && Date.now() < deadline;
      found = await reserveHelper(uid)
    ) {
      await pause(50);
    }
    if (found === "busy" || found === "serving") {
      return { unavailable: "Another devtunnel connection publishes names on this machine." };
    }
    if (found === "none") {
      const started = isRoot()
        ? detachHelper(builtFile("helper.js"), String(uid)).then((said) => parseHelperOutput(said, "Node"))
        : runHelper(["start", String(uid)]);
      onSpawned?.();
      await started;
      if ((await reserveHelper(uid)) !== "held")
        return { unavailable: "The root helper stopped right after it started." };
    }
    return { address: HELPER_ADDRESS };
  } catch (error) {
    return { unavailable: messageOf(error) };
  }
}

/** Stays connected to a helper that is free for `uid`, which keeps it waiting. That does not keep this process alive. */
async function reserveHelper(uid: number): Promise<HelperState> {
  const socket = connect(HELPER_ADDRESS);
  try {
    await once(socket, "connect");
    const peer = new Peer(socket, { serves: {}, handlers: {}, calls: HELPER_API, name: "the root helper" });
    const state = await within(UNDO_MS, peer.call("state", {}), () => new Error("No answer"));
    if (!state.claimed && state.uid === uid) {
      socket.unref();
      return "held";
    }
    if (state.claimed && state.stopping === false) {
      socket.destroy();
      return "serving";
    }
  } catch (error) {
    if (codeOf(error) === "ENOENT" || codeOf(error) === "ECONNREFUSED") return "none";
  }
  socket.destroy();
  return "busy";
}
