/** Replaces `$(NAME)` and `$$` as the kubelet does: in one pass, and leaving a name that `lookUp` lacks as written. */
export function expandReferences(text: string, lookUp: (name: string) => Buffer | undefined): Buffer {
  // A value may be any bytes, and latin1 maps each byte to one character and back.
  const expanded = Buffer.from(text)
    .toString("latin1")
    .replace(/\$\$|\$\(([^)]*)\)/g, (whole, name: string | undefined) =>
      name === undefined ? "$" : (lookUp(name)?.toString("latin1") ?? whole),
    );
  return Buffer.from(expanded, "latin1");
}

/** Text that the kubelet's expansion turns back into `text`. */
export function escapeReferences(text: string): string {
  return text.split("$").join("$$");
}
