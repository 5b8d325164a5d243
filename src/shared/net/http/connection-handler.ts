/** What serves a caller's connection at present: the opening, then one protocol, and raw bytes after an upgrade. */
export interface ConnectionHandler {
  /** Requests in flight; one for raw bytes. */
  readonly busy: number;
  /** Asks the caller to move away, where the protocol can say so between requests. */
  drain?(): void;
  /** Closes a connection that is not busy, in a way that its caller takes for no failure. */
  closeIdle?(): void;
}

/** What a stage knows of the port that it serves. */
export interface PortContext {
  isDraining(): boolean;
  /** Names the stage that serves this connection from now on. */
  setHandler(next: ConnectionHandler): void;
}

export const RAW_HANDLER: ConnectionHandler = { busy: 1 };
