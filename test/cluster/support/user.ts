import { type Launch, outcomeOf, successOf } from "./command.ts";
import { type Peer, startPeer } from "./peer.ts";

interface Programs {
  devtunnel: string[];
  peer: string[];
}

/** Someone at a shell, with devtunnel and the peer program. */
export class User {
  readonly launch: Launch;
  readonly #programs: Programs;
  readonly #peers: Peer[] = [];

  constructor(launch: Launch, programs: Programs) {
    this.launch = launch;
    this.#programs = programs;
  }

  /** Starts devtunnel, for a command that stays in the foreground. */
  start(...argv: string[]) {
    return this.launch(...this.#programs.devtunnel, ...argv);
  }

  /** Runs devtunnel, and returns its exit code and output even if it fails. */
  attempt(...argv: string[]) {
    return outcomeOf(this.launch(...this.#programs.devtunnel, ...argv));
  }

  /** Runs devtunnel, which must succeed. */
  run(...argv: string[]) {
    return successOf(this.launch(...this.#programs.devtunnel, ...argv));
  }

  async json(...argv: string[]) {
    return JSON.parse((await this.run(...argv, "-o", "json")).stdout);
  }

  /** What `status` reports, healthy or not. */
  async status() {
    return JSON.parse((await this.attempt("status", "-o", "json")).stdout);
  }

  /** A new process on this user's machine. */
  async peer(...argv: string[]): Promise<Peer> {
    const peer = await startPeer(this.launch(...this.#programs.peer, ...argv));
    this.#peers.push(peer);
    return peer;
  }

  async close() {
    await Promise.all(this.#peers.splice(0).map((peer) => peer.close()));
    await this.run("disconnect");
  }
}
