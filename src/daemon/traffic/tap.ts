import { randomBytes } from "node:crypto";
import type { Duplex } from "node:stream";
import { dialLocal, formatAddress, isListening } from "../../shared/host/local-server.ts";
import type { AddTapRequest, TapEvents, TapStatus } from "../../shared/protocol/traffic/api.ts";
import type { RecordingEntry } from "../../shared/protocol/traffic/recording/format.ts";
import { TAPS_FEATURE, type TapReport } from "../../shared/protocol/traffic/taps.ts";
import { type DivertResult, isMesh } from "../../shared/protocol/tunnel/messages.ts";
import { requireRouterSupport } from "../../shared/tunnel/router-support.ts";
import { requireAgentFeature, type TunnelSession } from "../../shared/tunnel/session.ts";
import { resultWithin } from "../../shared/util/async.ts";
import { Mirror } from "./mirror.ts";
import { Recorder } from "./recorder.ts";
import { readTapStream, type TapConsumer } from "./tap-stream.ts";
import { TraceCollector } from "./trace.ts";

/** How long the agent's backlog may take to arrive once a tap has ended. */
const BACKLOG_TIMEOUT_MS = 4000;

/** A tap that the user has asked for. It exists whether or not an agent currently has it. */
export class DaemonTap {
  readonly id: string;
  readonly request: AddTapRequest;
  /** Whether the tap stays after the command that added it has exited. */
  readonly persistent: boolean;
  readonly events = new TapEventQueue();
  readonly consumer: TapConsumer | undefined;
  /** The agent's latest report on the tap. It is undefined until an agent has accepted the tap. */
  report: TapReport | undefined;
  /** The tunnel session whose agent has the tap. */
  session: TunnelSession | undefined;
  /** Why the tap could not be added again after a reconnect. */
  problem: string | undefined;
  readonly #streams = new Map<Duplex, Promise<boolean>>();

  constructor(request: AddTapRequest, persistent: boolean, onFailure: (why: string) => void) {
    const { kind, to, recording, sandbox } = request;
    // A trace's id is sent as a W3C trace id, which has 16 bytes. The other ids are short, because people type them.
    this.id = randomBytes(kind === "trace" ? 16 : 4).toString("hex");
    this.request = request;
    this.persistent = persistent;
    if (kind === "trace") this.consumer = new TraceCollector(this.id);
    else if (kind === "mirror" && to) this.consumer = new Mirror(() => dialLocal(to));
    else if (kind === "record" && recording) {
      this.consumer = new Recorder(
        { ...recording, sandbox: sandbox?.name },
        {
          recorded: (entry) => this.events.recorded(entry),
          missed: (count) => this.events.missed(count),
          failed: onFailure,
        },
      );
    }
  }

  /** Asks the session's agent to add the tap. This is safe to repeat, because the agent knows the tap by its id. */
  async declare(session: TunnelSession): Promise<{ diverted: DivertResult[]; replaced: string[] }> {
    const { to, recording, ...request } = this.request;
    requireAgentFeature(session, TAPS_FEATURE, `${request.kind} requests`);
    requireRouterSupport(session, request);
    const headsOnly = recording && recording.folder === undefined;
    const params = { ...request, id: this.id, to: to && formatAddress(to), headsOnly };
    const { tap, ...rest } = await session.agent.call("tap", params);
    this.report = tap;
    this.session = session;
    this.problem = undefined;
    if (this.consumer instanceof TraceCollector) {
      const meshed = rest.diverted.map(({ diversion }) => diversion).filter(({ via }) => isMesh(via));
      this.consumer.key = tap.rule.key;
      this.consumer.meshed = [...new Set(meshed.map((each) => `${each.service}.${each.namespace}`))];
    }
    return rest;
  }

  read(stream: Duplex): void {
    if (!this.consumer) {
      stream.destroy();
      return;
    }
    const reading = readTapStream(stream, this.consumer).finally(() => this.#streams.delete(stream));
    this.#streams.set(stream, reading);
  }

  /** Call this after asking the agent to end the tap. Resolves once the requests that were copied are processed. */
  async close(why: string | undefined, agentConfirmed: boolean): Promise<void> {
    const read = (): Promise<boolean[]> => Promise.all(this.#streams.values());
    if (this.consumer instanceof Recorder) {
      this.consumer.cancel();
      const ends = (await resultWithin(BACKLOG_TIMEOUT_MS, read())) ?? [false];
      if (!agentConfirmed || ends.includes(false)) {
        this.consumer.giveUpBacklog();
        this.events.notice("The last requests may be missing: they were still on their way from the agent.");
      }
    }
    for (const stream of this.#streams.keys()) stream.destroy();
    await read();
    await this.consumer?.close();
    // The last entries wait for the same writes as the consumer. Let them reach the queue before the end does.
    await new Promise(setImmediate);
    this.events.end(why);
  }

  async status(report: TapReport): Promise<TapStatus> {
    const { to, recording } = this.request;
    const mirror = this.consumer instanceof Mirror ? this.consumer : undefined;
    return {
      ...report,
      key: report.rule.key,
      dropped: report.dropped + (mirror?.dropped ?? 0),
      lastDrop: mirror?.lastDrop,
      listening: to && (await isListening(to)),
      folder: recording?.folder,
    };
  }
}

const MAX_QUEUED_ENTRIES = 20_000;
/** An entry may hold a URL of 64 KiB, and the call's result must fit into one message. */
const MAX_ENTRIES_PER_CALL = 100;

/**
 * The events that a tap's command has not fetched yet. The command polls for them, so a suspended command does not hold
 * up the recording.
 */
class TapEventQueue {
  readonly #entries: RecordingEntry[] = [];
  readonly #notices: string[] = [];
  readonly #totals = { recorded: 0, cut: 0, dropped: 0 };
  #unlisted = 0;
  #ended: TapEvents["ended"];
  #wake: (() => void) | undefined;

  recorded(entry: RecordingEntry): void {
    this.#totals.recorded++;
    if ([entry.request.cut, entry.response?.cut].some((why) => why && why !== "omitted")) this.#totals.cut++;
    if (this.#entries.length < MAX_QUEUED_ENTRIES) this.#entries.push(entry);
    else this.#unlisted++;
    this.#wake?.();
  }

  missed(count: number): void {
    if (this.#totals.dropped === 0)
      this.notice("Requests come faster than they can be recorded, so some are left out.");
    this.#totals.dropped += count;
  }

  notice(text: string): void {
    if (this.#notices.at(-1) !== text) this.#notices.push(text);
    this.#wake?.();
  }

  end(why: string | undefined): void {
    this.#ended ??= { why };
    this.#wake?.();
  }

  async take(): Promise<TapEvents> {
    if (this.#entries.length + this.#notices.length === 0 && !this.#ended) {
      await new Promise<void>((resolve) => {
        this.#wake = resolve;
      });
    }
    const [entries, unlisted] = [this.#entries.splice(0, MAX_ENTRIES_PER_CALL), this.#unlisted];
    const ended = this.#entries.length === 0 ? this.#ended : undefined;
    this.#unlisted = 0;
    return { entries, unlisted, notices: this.#notices.splice(0), totals: { ...this.#totals }, ended };
  }
}
