const closers: (() => unknown)[] = [];

/** Runs `close` after the file's last test. Unlike `onTestFinished`, this also works in concurrent tests. */
export function atFileEnd(close: () => unknown) {
  closers.push(close);
}

export async function endFile() {
  for (const close of closers.splice(0).reverse()) await close();
}
