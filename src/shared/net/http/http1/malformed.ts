/** A message that cannot be passed on. The text says why, as a phrase. */
export class MalformedHttpError extends Error {
  /** The answer to a caller who sent it. */
  readonly status: 400 | 431;

  constructor(why: string, status: 400 | 431 = 400) {
    super(why);
    this.status = status;
  }
}
