import { createHook } from "node:async_hooks";

const kept: object[] = [];

/**
 * Works around a slowdown in V8 that affects processes which move many bytes through streams. If a full garbage
 * collection happens while no `process.nextTick` callback is pending, V8 discards the hidden class of the queue's
 * entries. After a few such collections `nextTick` stays four times slower. Keeping one entry alive prevents that.
 */
export function keepNextTickFast(): void {
  const hook = createHook({ init: (_id, _type, _trigger, tick) => void kept.push(tick) }).enable();
  process.nextTick(() => {});
  hook.disable();
}
