/** Options for `until` and `expect.poll`. The timeout is generous because only a failing test waits that long. */
export const EVENTUALLY = { timeout: 90_000, interval: 300 };
