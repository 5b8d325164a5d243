/**
 * The object that currently serves a caller's connection. It is first the protocol detector, then an HTTP/1 or HTTP/2
 * connection, and RAW_HANDLER once the bytes are not HTTP (for example, after a WebSocket upgrade).
 */
export interface ConnectionHandler {
  /** The number of requests in flight. A raw connection always counts as one. */
  readonly busy: number;
  /** Asks the caller to reconnect, if the protocol has a way to say so between requests. */
  drain?(): void;
  /** Closes an idle connection in a way that the caller does not treat as a failure. */
  closeIdle?(): void;
}

/** What a connection handler knows about the port that it serves. */
export interface PortContext {
  isDraining(): boolean;
  /** Hands the connection over to another handler. */
  setHandler(next: ConnectionHandler): void;
}

export const RAW_HANDLER: ConnectionHandler = { busy: 1 };
