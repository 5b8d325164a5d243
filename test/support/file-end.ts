const closers: (() => unknown)[] = [];

/** Has `close` run after the file's last test. Unlike `onTestFinished`, it also serves tests that run concurrently. */
export function atFileEnd(close: () => unknown) {
  closers.push(close);
}

export async function endFile() {
  for (const close of closers.splice(0).reverse()) await close();
}
