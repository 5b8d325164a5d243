import type { Socket } from "node:net";
import { splice } from "../shared/net/splice.ts";
import type { PodConnection } from "./session-pool.ts";

/** How long a pod may be silent before a client that has half-closed stops waiting for its answer. */
const RESPONSE_SILENCE_MS = 5000;

/**
 * Joins a client to the pod. containerd passes no half-close on: it closes the whole connection a second later.
 * So the end of a client that is still owed an answer is held back until the pod has fallen silent.
 */
export function spliceToPod(socket: Socket, { stream, release }: PodConnection, answerMs = RESPONSE_SILENCE_MS): void {
  let isOwed = false;
  let silence: NodeJS.Timeout | undefined;
  const onEnd = (): void => {
    // An answer that waits for the client to read it is no silence.
    const finish = (): unknown => (stream.isPaused() ? silence?.refresh() : stream.end());
    if (isOwed) silence = setTimeout(finish, answerMs);
    else stream.end();
    if (stream.writableLength === 0) release();
  };
  splice(socket, stream, onEnd);
  socket.on("data", () => {
    isOwed = true;
  });
  stream.on("data", () => {
    isOwed = false;
    silence?.refresh();
  });
  stream.once("close", () => clearTimeout(silence));
}
