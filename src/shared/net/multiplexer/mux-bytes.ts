const JOIN_BELOW_BYTES = 4 << 10;

/** Bytes in the order in which they came. */
export class ByteQueue {
  length = 0;
  /** Newest last, and oldest last: taking from the front of a long array would cost its length each time. */
  #back: Buffer[] = [];
  #front: Buffer[] = [];

  push(chunk: Buffer): void {
    if (chunk.length === 0) return;
    this.#back.push(chunk);
    this.length += chunk.length;
  }

  /** For bytes that may stay long: a view would pin the buffer it was cut from, and tiny chunks cost more than they hold. */
  pushCopy(chunk: Buffer): void {
    const last = this.#back.at(-1);
    const joins = last !== undefined && last.length + chunk.length < JOIN_BELOW_BYTES;
    const parts = joins ? [...this.#back.splice(-1), chunk] : [chunk];
    const copy = Buffer.allocUnsafeSlow(chunk.length + (joins ? last.length : 0));
    let at = 0;
    for (const part of parts) at += part.copy(copy, at);
    this.#back.push(copy);
    this.length += chunk.length;
  }

  /** The oldest chunk, or its first `most` bytes. */
  shift(most = Number.POSITIVE_INFINITY): Buffer | undefined {
    if (this.#front.length === 0) [this.#front, this.#back] = [this.#back.reverse(), this.#front];
    const chunk = this.#front.pop();
    if (!chunk) return undefined;
    this.length -= Math.min(chunk.length, most);
    if (chunk.length <= most) return chunk;
    this.#front.push(chunk.subarray(most));
    return chunk.subarray(0, most);
  }

  /** Fills `target`, as far as there are bytes. */
  moveTo(target: Buffer): void {
    for (let at = 0; at < target.length && this.length > 0; )
      at += this.shift(target.length - at)?.copy(target, at) ?? 0;
  }

  clear(): void {
    this.#back = [];
    this.#front = [];
    this.length = 0;
  }
}
