/**
 * Runs `work` one call at a time. Each call settles with a run that began after it was made, and all calls made
 * during one run share the next.
 */
export function serial(work: () => Promise<void>): () => Promise<void> {
  let last: Promise<void> = Promise.resolve();
  let next: Promise<void> | undefined;
  return () => {
    if (!next) {
      next = last.then(() => {
        next = undefined;
        return work();
      });
      last = next.catch(() => {});
    }
    return next;
  };
}

type Queue = <T>(work: () => Promise<T>) => Promise<T>;

/** Runs each piece of work once the one before it has settled, however that ended. */
export function queue(): Queue {
  let last: Promise<unknown> = Promise.resolve();
  return (work) => {
    const turn = last.then(work);
    last = turn.catch(() => {});
    return turn;
  };
}
