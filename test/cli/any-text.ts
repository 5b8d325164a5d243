import fc from "fast-check";

export const SEEDED = { seed: 7, numRuns: 300 };

/** Random text that is rich in the characters that terminals, shells and addresses treat specially. */
export const anyText = fc.string({
  unit: fc.oneof(fc.constantFrom(..."\x1b\x9b\x07[]:/=.'\"$`\\\n\u202e80a"), fc.string()),
});
