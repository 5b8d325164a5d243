/**
 * Returns a function that runs `work`, never twice at the same time. Each call settles with a run that began after the
 * call was made, and all calls made during one run share the next run.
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

/** Returns a queue that runs each piece of work after the previous one has settled. Each caller gets its own error. */
export function queue(): Queue {
  let last: Promise<unknown> = Promise.resolve();
  return (work) => {
    const turn = last.then(work);
    last = turn.catch(() => {});
    return turn;
  };
}
