import { usageError } from "../errors.ts";

/** Decodes UTF-8 or UTF-16 to text with `\n` line ends and no byte-order mark. Invalid bytes become U+FFFD. */
export function decodeText(bytes: Uint8Array, fileName: string): string {
  const text = new TextDecoder(encodingOf(bytes)).decode(bytes);
  if (text.includes("\0")) throw usageError(`${fileName} is not text in UTF-8 or UTF-16.`, "Save it as UTF-8.");
  return text
    .replace(/\r+\n?/g, (ends) => (ends.endsWith("\n") ? "\n" : "\n".repeat(ends.length)))
    .replace(/^\uFEFF+/gm, "");
}

/** UTF-16 without a byte-order mark is recognised by the zero byte in its first character. */
function encodingOf([first, second]: Uint8Array): string {
  if ((first === 0xff && second === 0xfe) || second === 0) return "utf-16le";
  return (first === 0xfe && second === 0xff) || first === 0 ? "utf-16be" : "utf-8";
}
