import { newRequestId, prepareIndex, removeRecording } from "../../../shared/protocol/traffic/recording/folder.ts";
import { RECORDING_VERSION, type RecordingEntry } from "../../../shared/protocol/traffic/recording/format.ts";
import { maskingRule, type ShouldMask } from "../../../shared/protocol/traffic/recording/masking.ts";
import type { RequestEvent } from "../../../shared/protocol/traffic/tap-stream.ts";
import { messageOf } from "../../../shared/util/errors.ts";
import type { RequestListener, TapConsumer } from "../tap-stream.ts";
import { RecordingWriter } from "./disk.ts";
import { RecordedRequest } from "../recorder.ts";

interface RecorderOptions {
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
  recorded(entry: RecordingEntry): void;
  missed(count: number): void;
  /** The recording cannot go on. */
  failed(why: string): void;
}

/** Writes a tap's requests into a recording. It takes none before `start`. */
export class Recorder implements TapConsumer {
  readonly #options: RecorderOptions;
  readonly #listener: RecordingListener;
  readonly #shouldMask: ShouldMask;
  readonly #writer: RecordingWriter | undefined;
  readonly #started: Promise<boolean>;
  #settleStart: (hasStarted: boolean) => void = () => {};
  #isRecording = false;

  constructor(plan: RecorderOptions, listener: RecordingListener) {
    const { folder } = plan;
    this.#options = plan;
    this.#listener = listener;
    this.#shouldMask = maskingRule(plan.keepCredentials, plan.mask);
    this.#writer = folder === undefined ? undefined : new RecordingWriter(folder, (error) => this.#fail(error));
    this.#started = new Promise((resolve) => {
      this.#settleStart = resolve;
    });
  }

  /** Call it once the tap stands, so that a command that fails has cleaned nothing. */
  async start(): Promise<void> {
    const { folder, clean } = this.#options;
    try {
      if (folder !== undefined && clean) await removeRecording(folder);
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

  async ready(): Promise<void> {
    if (await this.#started) await this.#writer?.ready();
  }

  onRequest(head: RequestEvent): RequestListener | undefined {
    if (!this.#isRecording) return undefined;
    const id = newRequestId(new Date(head.at));
    const folder = this.#writer?.request(id);
    const done = async (entry: RecordingEntry): Promise<void> => {
      await folder?.finish(entry);
      if (!this.#writer?.failed) this.#listener.recorded(entry);
    };
    return new RecordedRequest(head, {
      id,
      sandbox: this.#options.sandbox,
      shouldMask: this.#shouldMask,
      folder,
      done,
    });
  }

  missed(dropped: number | undefined): void {
    this.#gap(dropped === undefined ? "disconnected" : "backlog", dropped);
  }

  /** The agent's backlog did not arrive in time, and nobody knows how many requests it held. */
  giveUpBacklog(): void {
    this.#gap("backlog", undefined);
  }

  async close(): Promise<void> {
    await this.#writer?.settled();
  }

  #gap(reason: "backlog" | "disconnected", dropped: number | undefined): void {
    if (!this.#isRecording) return;
    this.#writer?.gap({ version: RECORDING_VERSION, at: new Date().toISOString(), reason, dropped });
    if (dropped) this.#listener.missed(dropped);
  }

  #fail(error: unknown): void {
    this.#isRecording = false;
    this.#listener.failed(`Cannot write to ${this.#options.folder}: ${messageOf(error)}`);
  }
}
