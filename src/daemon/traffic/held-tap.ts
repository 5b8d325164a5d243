import { randomBytes } from "node:crypto";
import type { Duplex } from "node:stream";
import { dialLocal, formatAddress, isListening } from "../../shared/host/local-server.ts";
import type { TapOrder, TapStatus } from "../../shared/protocol/traffic/api.ts";
import { TAPS_FEATURE, type TapReport } from "../../shared/protocol/traffic/taps.ts";
import { type Diverted, isMesh } from "../../shared/protocol/tunnel/messages.ts";
import { demandFeature, type Session } from "../../shared/tunnel/session.ts";
import { resultWithin } from "../../shared/util/waiting.ts";
import { type Consumer, readFeed } from "./feed-reader.ts";
import { Lookout } from "./lookout.ts";
import { Mirror } from "./mirror/mirror.ts";
import { News } from "./news.ts";
import { Recorder } from "./record/recorder.ts";

/** How long the agent's backlog may take to arrive once a tap has ended. */
const BACKLOG_MS = 4000;

/** A tap that the user wants, whether or not an agent has it now. */
export class HeldTap {
  readonly id: string;
  readonly order: TapOrder;
  /** Whether it outlasts the command that made it. */
  readonly lasting: boolean;
  readonly news = new News();
  readonly consumer: Consumer | undefined;
  /** The agent's last word on it. Undefined until it first stands. */
  report: TapReport | undefined;
  /** The session whose agent has it. */
  session: Session | undefined;
  /** Why it could not be declared again. */
  problem: string | undefined;
  readonly #feeds = new Map<Duplex, Promise<boolean>>();

  constructor(order: TapOrder, lasting: boolean, onFailure: (why: string) => void) {
    const { kind, to, recording, sandbox } = order;
    // A trace's id is sent as a W3C trace id. The others are for people to type.
    this.id = randomBytes(kind === "trace" ? 16 : 4).toString("hex");
    this.order = order;
    this.lasting = lasting;
    if (kind === "trace") this.consumer = new Lookout(this.id);
    else if (kind === "mirror" && to) this.consumer = new Mirror(() => dialLocal(to));
    else if (kind === "record" && recording) {
      this.consumer = new Recorder(
        { ...recording, sandbox: sandbox?.name },
        {
          recorded: (entry) => this.news.recorded(entry),
          missed: (count) => this.news.missed(count),
          failed: onFailure,
        },
      );
    }
  }

  /** Safe to repeat: the agent knows the tap by its id. */
  async declare(session: Session): Promise<{ diverted: Diverted[]; replaced: string[] }> {
    const { to, recording, ...order } = this.order;
    demandFeature(session, TAPS_FEATURE, `${order.kind} requests`);
    const headsOnly = recording && recording.folder === undefined;
    const params = { ...order, id: this.id, to: to && formatAddress(to), headsOnly };
    const { tap, ...rest } = await session.agent.call("tap", params);
    this.report = tap;
    this.session = session;
    this.problem = undefined;
    if (this.consumer instanceof Lookout) {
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
    const reading = readFeed(stream, this.consumer).finally(() => this.#feeds.delete(stream));
    this.#feeds.set(stream, reading);
  }

  /** Call it once the agent has been asked to end the tap. Resolves when all that it had seen is dealt with. */
  async close(why: string | undefined, agentHasHeard: boolean): Promise<void> {
    const read = (): Promise<boolean[]> => Promise.all(this.#feeds.values());
    if (this.consumer instanceof Recorder) {
      this.consumer.cancel();
      const ends = (await resultWithin(BACKLOG_MS, read())) ?? [false];
      if (!agentHasHeard || ends.includes(false)) {
        this.consumer.giveUpBacklog();
        this.news.notice("The last requests may be missing: they were still on their way from the agent.");
      }
    }
    for (const stream of this.#feeds.keys()) stream.destroy();
    await read();
    await this.consumer?.close();
    // What waits for the same writes as the consumer comes first.
    await new Promise(setImmediate);
    this.news.end(why);
  }

  async status(report: TapReport): Promise<TapStatus> {
    const { to, recording } = this.order;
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
