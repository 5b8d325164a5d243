/**
 * An HTTP message that cannot be forwarded. The error's message gives the reason, as a phrase that can follow a colon.
 */
export class MalformedHttpError extends Error {
  /** The status to respond with, if it was a caller who sent the message. */
  readonly status: 400 | 431;

  constructor(reason: string, status: 400 | 431 = 400) {
    super(reason);
    this.status = status;
  }
}
