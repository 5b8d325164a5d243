/** Puts the text in double quotes, and escapes every character that a terminal would act on. */
export function quoted(text: string): string {
  return JSON.stringify(text).replace(/[\p{Cc}\p{Cf}]/gu, (char) => `\\u{${char.codePointAt(0)?.toString(16)}}`);
}

/** Escapes `text` so that a regular expression matches it literally, both in JavaScript and in RE2. */
export function escapeRegExp(text: string): string {
  return text.replace(/[\\^$.*+?()[\]{}|]/g, "\\$&");
}

/** Returns a test for whether a whole text matches one of `patterns`, in which `*` stands for any text. */
export function wildcardMatcher(patterns: string[], { ignoreCase = false } = {}): (text: string) => boolean {
  const sources = patterns.map((pattern) => pattern.split(/\*+/).map(escapeRegExp).join(".*"));
  const expression = new RegExp(`^(?:${sources.join("|")})$`, ignoreCase ? "is" : "s");
  return (text) => expression.test(text);
}
