// The laptop's side of taps (mirrors, overrides, recordings and traces). This file keeps the user's taps alive across
// reconnects. The agent streams copies of requests to the daemon (tap-stream.ts), which sends them to a local server
// (mirror.ts), writes them to disk (recorder.ts) or collects them for a trace (trace.ts).
import type { Duplex } from "node:stream";
import { assertLocal } from "../../shared/host/local-server.ts";
import type { LocalAddress } from "../../shared/protocol/daemon/local-address.ts";
import type { AddTapRequest, TapStatus } from "../../shared/protocol/traffic/api.ts";
import { ensureRecordingFolder } from "../../shared/protocol/traffic/recording/folder.ts";
import type { TapReport } from "../../shared/protocol/traffic/taps.ts";
import type { DivertResult } from "../../shared/protocol/tunnel/messages.ts";
import type { AgentAccess } from "../../shared/tunnel/access.ts";
import { callAgent, isTunnelDown, withAgentLabel } from "../../shared/tunnel/agent-calls.ts";
import type { ReconnectingTunnel } from "../../shared/tunnel/reconnecting-tunnel.ts";
import type { TunnelSession } from "../../shared/tunnel/session.ts";
import { resultWithin } from "../../shared/util/async.ts";
import { messageOf, UserError } from "../../shared/util/errors.ts";
import type { Log } from "../../shared/util/log-file.ts";
import { Recorder } from "./recorder.ts";
import { DaemonTap } from "./tap.ts";

interface AddedTap {
  tap: DaemonTap;
  diverted: DivertResult[];
  /** The user's earlier taps of the same kind, port and key, which are now suspended. */
  replaced: DaemonTap[];
}

const REDECLARE_MS = 2000;
/** When a tap is removed, how long to wait for the agent to respond at all. */
const AGENT_TIMEOUT_MS = 2000;
const RESTORE_TIMEOUT_MS = 30_000;
const AGENT_UNREACHABLE_WARNING =
  "The agent could not be told. It drops the tap and restores the Service by itself within a minute.";

/** Holds the user's taps, and declares them again to the agent of each new tunnel session. */
export class DaemonTaps {
  readonly #tunnel: ReconnectingTunnel;
  readonly #access: Pick<AgentAccess, "labelAgent">;
  readonly #log: Log;
  readonly #wanted = new Map<string, DaemonTap>();
  /** Also holds taps that are being added or removed, because the agent can open streams for those too. */
  readonly #known = new Map<string, DaemonTap>();
  /** Taps that were replaced, and that come back if the replacing command fails. See changes.ts. */
  readonly #suspended = new Set<DaemonTap>();
  readonly #inFlight = new Set<Promise<unknown>>();
  readonly #stopped = new AbortController();

  constructor(tunnel: ReconnectingTunnel, access: Pick<AgentAccess, "labelAgent">, log: Log) {
    this.#tunnel = tunnel;
    this.#access = access;
    this.#log = log;
  }

  get all(): DaemonTap[] {
    return [...this.#wanted.values()];
  }

  get allWithSuspended(): DaemonTap[] {
    return [...this.all, ...this.#suspended];
  }

  stateOf(tap: DaemonTap): "active" | "suspended" | "removed" {
    if (this.#wanted.has(tap.id)) return "active";
    return this.#suspended.has(tap) ? "suspended" : "removed";
  }

  suspend(taps: DaemonTap[]): void {
    for (const tap of taps) if (this.#wanted.delete(tap.id)) this.#suspended.add(tap);
  }

  /** Declares suspended taps to the agent again. Resolves after the first attempt, and keeps retrying if that fails. */
  async reinstate(requested: DaemonTap[]): Promise<void> {
    const taps = requested.filter((tap) => this.#suspended.delete(tap));
    for (const tap of taps) {
      tap.session = undefined;
      this.#wanted.set(tap.id, tap);
    }
    const { session } = this.#tunnel;
    const notice = "Another command replaced this for a moment, and then failed.";
    if (session) await Promise.all(taps.map((tap) => this.#declareAgain(tap, session, notice)));
  }

  /** Returns the local address that the agent may ask to connect to for this tap. Only an override has one. */
  addressOf(id: string): LocalAddress | undefined {
    const request = this.#known.get(id)?.request;
    return request?.kind === "override" ? request.to : undefined;
  }

  accept(id: string, stream: Duplex): void {
    const tap = this.#known.get(id);
    if (tap) tap.read(stream);
    else stream.destroy();
  }

  /** Resolves once the tap works. If `caller` aborts first, the tap is removed again. */
  add(request: AddTapRequest, persistent: boolean, caller: AbortSignal): Promise<AddedTap> {
    return this.#track(this.#add(request, persistent, AbortSignal.any([caller, this.#stopped.signal])));
  }

  /**
   * Resolves to warnings and never rejects, because the taps end on this machine whatever the agent says. `why` is
   * shown by the commands that own the taps.
   */
  remove(requested: DaemonTap[], why?: string): Promise<string[]> {
    const taps = requested.filter((tap) => this.#wanted.delete(tap.id) || this.#suspended.delete(tap));
    return this.#track(this.#withdraw(taps, why));
  }

  /** `reports` is the agent's current list of taps, or undefined if the agent did not respond. */
  status(reports: TapReport[] | undefined, taps = this.all): Promise<TapStatus[]> {
    const described = taps.flatMap((tap) => {
      const fresh = reports?.findLast(({ id, mine, state }) => mine && id === tap.id && state !== "offline");
      const absence = { state: reports ? (tap.problem ? "failed" : "pending") : "offline", reason: tap.problem };
      tap.report = fresh ?? tap.report;
      return tap.report ? tap.status(fresh ?? { ...tap.report, ...absence }) : [];
    });
    return Promise.all(described);
  }

  /** Declares the taps to a new session. Resolves after the first attempt, and keeps retrying those that failed. */
  async resume(session: TunnelSession): Promise<void> {
    await Promise.all(this.all.map((tap) => this.#declareAgain(tap, session)));
  }

  /** Ends all taps, including those that are being added or removed, and refuses new ones. */
  async close(): Promise<string[]> {
    this.#stopped.abort(new UserError("devtunnel was disconnected."));
    const removed = this.remove(this.allWithSuspended, "devtunnel was disconnected.");
    await resultWithin(RESTORE_TIMEOUT_MS, Promise.allSettled(this.#inFlight));
    return removed;
  }

  async #add(request: AddTapRequest, persistent: boolean, signal: AbortSignal): Promise<AddedTap> {
    if (request.to) await assertLocal(request.to);
    if (request.recording?.folder !== undefined) await ensureRecordingFolder(request.recording.folder);
    signal.throwIfAborted();
    const tap: DaemonTap = new DaemonTap(request, persistent, (why) => void this.remove([tap], why));
    this.#known.set(tap.id, tap);
    let older: DaemonTap[] = [];
    try {
      const { diverted, replaced } = await callAgent(this.#tunnel, (session) => this.#declare(tap, session));
      older = this.all.filter(({ id }) => replaced.includes(id));
      this.suspend(older);
      signal.throwIfAborted();
      this.#wanted.set(tap.id, tap);
      if (tap.consumer instanceof Recorder) await tap.consumer.start();
      if (this.#tunnel.session) void this.#declareAgain(tap, this.#tunnel.session);
      return { tap, diverted, replaced: older };
    } catch (error) {
      this.#wanted.delete(tap.id);
      void this.reinstate(older);
      await (tap.report ? this.#withdraw([tap], undefined) : tap.close(undefined, true));
      this.#known.delete(tap.id);
      throw error;
    }
  }

  async #declare(tap: DaemonTap, session: TunnelSession): ReturnType<DaemonTap["declare"]> {
    const declared = await withAgentLabel(this.#access, session, () => tap.declare(session));
    void session.mux.closed.then(() => tap.session === session && this.#interrupted(tap));
    return declared;
  }

  async #declareAgain(tap: DaemonTap, session: TunnelSession, notice = "The tunnel is back."): Promise<void> {
    if (this.#tunnel.session !== session || tap.session === session || !this.#wanted.has(tap.id)) return;
    if (tap.session) this.#interrupted(tap);
    try {
      await this.#declare(tap, session);
      if (this.#wanted.has(tap.id)) tap.events.notice(notice);
      else await session.agent.call("untap", { ids: [tap.id] });
    } catch (error) {
      const problem = messageOf(error);
      if (problem !== tap.problem) {
        this.#log(`Cannot ${tap.request.kind} again: ${problem}`);
        tap.events.notice(`${problem} devtunnel keeps trying.`);
      }
      tap.problem = problem;
      setTimeout(() => void this.#declareAgain(tap, session, notice), REDECLARE_MS).unref();
    }
  }

  #interrupted(tap: DaemonTap): void {
    tap.session = undefined;
    if (!this.#wanted.has(tap.id)) return;
    tap.consumer?.missed?.(undefined);
    tap.events.notice("The tunnel is down. Requests pass by untouched until it is back.");
  }

  async #withdraw(taps: DaemonTap[], why: string | undefined): Promise<string[]> {
    if (taps.length === 0) return [];
    const ids = taps.map(({ id }) => id);
    const untapped = callAgent(this.#tunnel, ({ agent }) => agent.call("untap", { ids })).then(
      ({ warnings }) => warnings,
      (error: unknown) => [isTunnelDown(error) ? AGENT_UNREACHABLE_WARNING : messageOf(error)],
    );
    // The agent handles calls in order. Once it has responded to this empty one, it has ended the taps and sends only
    // their backlog.
    const confirmation = callAgent(this.#tunnel, ({ agent }) => agent.call("untap", { ids: [] }));
    const agentConfirmed = (await resultWithin(AGENT_TIMEOUT_MS, confirmation)) !== undefined;
    await Promise.all(taps.map((tap) => tap.close(why, agentConfirmed)));
    for (const id of ids) this.#known.delete(id);
    return agentConfirmed ? untapped : [AGENT_UNREACHABLE_WARNING];
  }

  #track<T>(work: Promise<T>): Promise<T> {
    const forget = (): boolean => this.#inFlight.delete(work);
    this.#inFlight.add(work);
    work.then(forget, forget);
    return work;
  }
}
