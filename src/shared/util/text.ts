/** The source of a regular expression that matches just `text`, in JavaScript and in RE2. */
export function escapeRegExp(text: string): string {
  return text.replace(/[\\^$.*+?()[\]{}|]/g, "\\$&");
}

/** Whether a whole text is one of `patterns`, in which `*` stands for any text. */
export function wildcardMatcher(patterns: string[], { ignoreCase = false } = {}): (text: string) => boolean {
  const sources = patterns.map((pattern) => pattern.split(/\*+/).map(escapeRegExp).join(".*"));
  const expression = new RegExp(`^(?:${sources.join("|")})$`, ignoreCase ? "is" : "s");
  return (text) => expression.test(text);
}
