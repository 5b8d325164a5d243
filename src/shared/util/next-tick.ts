import { createHook } from "node:async_hooks";

const kept: object[] = [];

/**
 * For a process that moves bytes through streams. When a full garbage collection finds no `process.nextTick` pending,
 * V8 forgets the shape of its entries, and after a few such the call stays four times slower. So one is kept alive.
 */
export function keepNextTickFast(): void {
  const hook = createHook({ init: (_id, _type, _trigger, tick) => void kept.push(tick) }).enable();
  process.nextTick(() => {});
  hook.disable();
}
