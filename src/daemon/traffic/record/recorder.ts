import { cleanFolder, newRequestId, prepareIndex } from "../../../shared/protocol/traffic/recording/folder.ts";
import { type Entry, FORMAT_VERSION } from "../../../shared/protocol/traffic/recording/format.ts";
import { type IsSecret, secrets } from "../../../shared/protocol/traffic/recording/masking.ts";
import type { RequestEvent } from "../../../shared/protocol/traffic/tap-events.ts";
import { messageOf } from "../../../shared/util/errors.ts";
import type { Consumer, Follower } from "../feed-reader.ts";
import { Disk } from "./disk.ts";
import { RecordedRequest } from "./recorded-request.ts";

interface RecordingPlan {
  /** Left out: nothing is written, and only the entries are wanted. */
  folder?: string | undefined;
  clean: boolean;
  keepCredentials: boolean;
  /** More headers to mask. */
  mask: string[];
  sandbox?: string | undefined;
}

interface RecordingListener {
  /** Its files and its line are written. */
  recorded(entry: Entry): void;
  missed(count: number): void;
  /** The recording cannot go on. */
  failed(why: string): void;
}

/** Writes a tap's requests into a recording. It takes none before `start`. */
export class Recorder implements Consumer {
  readonly #plan: RecordingPlan;
  readonly #listener: RecordingListener;
  readonly #isSecret: IsSecret;
  readonly #disk: Disk | undefined;
  readonly #started: Promise<boolean>;
  #settleStart: (hasStarted: boolean) => void = () => {};
  #isRecording = false;

  constructor(plan: RecordingPlan, listener: RecordingListener) {
    const { folder } = plan;
    this.#plan = plan;
    this.#listener = listener;
    this.#isSecret = secrets(plan.keepCredentials, plan.mask);
    this.#disk = folder === undefined ? undefined : new Disk(folder, (error) => this.#fail(error));
    this.#started = new Promise((resolve) => {
      this.#settleStart = resolve;
    });
  }

  /** Call it once the tap stands, so that a command that fails has cleaned nothing. */
  async start(): Promise<void> {
    const { folder, clean } = this.#plan;
    try {
      if (folder !== undefined && clean) await cleanFolder(folder);
      if (folder !== undefined) await prepareIndex(folder);
      this.#isRecording = true;
    } catch (error) {
      this.#fail(error);
    }
    this.#settleStart(this.#isRecording);
  }

  /** For a tap that never stood. */
  cancel(): void {
    this.#settleStart(false);
  }

  async room(): Promise<void> {
    if (await this.#started) await this.#disk?.room();
  }

  follow(head: RequestEvent): Follower | undefined {
    if (!this.#isRecording) return undefined;
    const id = newRequestId(new Date(head.at));
    const folder = this.#disk?.request(id);
    const done = async (entry: Entry): Promise<void> => {
      await folder?.finish(entry);
      if (!this.#disk?.failed) this.#listener.recorded(entry);
    };
    return new RecordedRequest(head, { id, sandbox: this.#plan.sandbox, isSecret: this.#isSecret, folder, done });
  }

  missed(dropped: number | undefined): void {
    this.#gap(dropped === undefined ? "disconnected" : "backlog", dropped);
  }

  /** The agent's backlog did not arrive in time, and nobody knows how many requests it held. */
  giveUpBacklog(): void {
    this.#gap("backlog", undefined);
  }

  async close(): Promise<void> {
    await this.#disk?.settled();
  }

  #gap(reason: "backlog" | "disconnected", dropped: number | undefined): void {
    if (!this.#isRecording) return;
    this.#disk?.gap({ version: FORMAT_VERSION, at: new Date().toISOString(), reason, dropped });
    if (dropped) this.#listener.missed(dropped);
  }

  #fail(error: unknown): void {
    this.#isRecording = false;
    this.#listener.failed(`Cannot write to ${this.#plan.folder}: ${messageOf(error)}`);
  }
}
