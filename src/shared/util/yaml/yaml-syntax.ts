import { isDeepStrictEqual } from "node:util";
import { Composer, type CST, Document, isScalar, Lexer, LineCounter, type Node, Parser, visit } from "yaml";
import { messageOf } from "../errors.ts";

const MAX_DEPTH = 64;
const MAX_ALIASES = 100;
const MAX_TOKENS = 250_000;
const TAB_WIDTHS = [2, 4, 8];

export interface SyntaxOptions {
  /** Read as kubectl does: the last of repeated keys counts, and so does the first of several documents. */
  lenient?: boolean;
}

export interface ParsedYaml {
  document: Document;
  value: unknown;
  lineOf(node: Node): number;
}

export class YamlSyntaxError extends Error {
  readonly line: number;
  readonly hint: string | undefined;

  constructor(line: number, message: string, hint?: string) {
    super(message);
    this.line = line;
    this.hint = hint;
  }
}

/** Parses YAML. Tabs are accepted as indentation if every usual tab width that parses gives the same value. */
export function parseYaml(source: string, options: SyntaxOptions): ParsedYaml {
  const text = withoutPasteMarks(source);
  const tabbedLine = text.split("\n").findIndex((line) => /^ *\t\s*[^\s#]/.test(line)) + 1;
  const asWritten = attempt(text, options);
  if (!(asWritten instanceof YamlSyntaxError)) return asWritten;
  if (tabbedLine === 0) throw asWritten;

  const attempts = TAB_WIDTHS.map((width) => attempt(expandTabs(text, width), options));
  const [first, ...others] = attempts.filter((result): result is ParsedYaml => !(result instanceof YamlSyntaxError));
  if (!first) throw attempts[0];
  if (others.every(({ value }) => isDeepStrictEqual(value, first.value))) return first;
  throw new YamlSyntaxError(tabbedLine, "the meaning depends on how wide a tab is", "Indent with spaces only.");
}

/** Removes the code fences and no-break spaces that copying from a web page or a chat leaves. Line numbers are kept. */
function withoutPasteMarks(text: string): string {
  return text
    .replace(/^```\w*$/gm, "")
    .replace(/^[ \t\u00a0-]*(?:[\w.-]{1,64}:\u00a0)?/gm, (start) => start.replaceAll("\u00a0", " "));
}

function expandTabs(text: string, width: number): string {
  const advance = (column: number, blank: string): number => column + (blank === "\t" ? width - (column % width) : 1);
  return text.replace(/^[ \t]+/gm, (indent) => " ".repeat([...indent].reduce(advance, 0)));
}

function attempt(text: string, options: SyntaxOptions): ParsedYaml | YamlSyntaxError {
  try {
    return parse(text, options);
  } catch (error) {
    // Aliases that expand too far, and merges of a value that is not a mapping, fail only when the value is built.
    return error instanceof YamlSyntaxError ? error : new YamlSyntaxError(1, messageOf(error));
  }
}

function parse(text: string, { lenient = false }: SyntaxOptions): ParsedYaml {
  const lines = new LineCounter();
  const lineAt = (offset: number): number => lines.linePos(offset).line;
  const lineOf = (node: Node): number => lineAt(node.range?.[0] ?? 0);
  // The library's own check for repeated keys takes quadratic time.
  const composer = new Composer({ merge: true, uniqueKeys: false, logLevel: "silent" });
  const documents = [...composer.compose(tokensOf(text, lines), true, text.length)];

  const [error] = (lenient ? documents.slice(0, 1) : documents).flatMap(({ errors }) => errors);
  if (error) {
    const offset = Math.min(error.pos[0], text.trimEnd().length);
    throw new YamlSyntaxError(
      lineAt(offset),
      `invalid YAML: ${error.message}`,
      "Check its indentation, colons and quotes.",
    );
  }
  const [document = new Document(), second] = documents
    .filter(({ contents }) => !isScalar(contents) || contents.value !== null)
    .filter(({ contents }) => contents);
  if (second && !lenient)
    throw new YamlSyntaxError(lineAt(second.range[0]), "a second document begins", "Keep one document in the file.");
  checkNodes(document, lenient, lineOf);
  return { document, value: document.toJS({ maxAliasCount: MAX_ALIASES + 1 }), lineOf };
}

/**
 * Checks the limits while it tokenises, because the library composes recursively and deep nesting would overflow the
 * stack.
 */
function* tokensOf(text: string, lines: LineCounter): Generator<CST.Token> {
  const parser = new Parser(lines.addNewLine);
  lines.addNewLine(0);
  let count = 0;
  for (const lexeme of new Lexer().lex(text)) {
    for (const token of parser.next(lexeme)) {
      yield token;
      // Only the first error is shown, and each further one would cost a stack trace.
      if (token.type === "error") return;
    }
    const line = lines.lineStarts.length;
    // The parser's stack also holds the document and the current scalar.
    if (parser.stack.length > MAX_DEPTH + 2)
      throw new YamlSyntaxError(line, `nested more than ${MAX_DEPTH} levels deep`);
    if (++count > MAX_TOKENS) throw new YamlSyntaxError(line, `more than ${MAX_TOKENS} YAML tokens`);
  }
  yield* parser.end();
}

function checkNodes(document: Document, lenient: boolean, lineOf: (node: Node) => number): void {
  let aliases = 0;
  visit(document, {
    Alias(_, alias, ancestors) {
      if (++aliases > MAX_ALIASES) throw new YamlSyntaxError(lineOf(alias), `more than ${MAX_ALIASES} aliases`);
      const anchored = alias.resolve(document);
      if (!anchored)
        throw new YamlSyntaxError(lineOf(alias), "an alias has no anchor", "Quote a value that begins with *.");
      if (ancestors.includes(anchored)) throw new YamlSyntaxError(lineOf(alias), "an alias refers to itself");
    },
    Map(_, { items }) {
      const seen = new Map<string, Node>();
      for (const { key } of lenient ? [] : items) {
        if (!isScalar(key)) continue;
        const name = String(key.value);
        const earlier = seen.get(name);
        if (earlier)
          throw new YamlSyntaxError(
            lineOf(key),
            `the key ${JSON.stringify(name)} is already on line ${lineOf(earlier)}`,
            "Remove one of them.",
          );
        seen.set(name, key);
      }
    },
    Scalar(role, scalar) {
      if (typeof scalar.value === "string" && scalar.value.includes("\uFFFD")) {
        throw new YamlSyntaxError(lineOf(scalar), "a character is not valid UTF-8", "Save the file as UTF-8.");
      }
      // A key is a name as it was typed: `1.10` must not become `1.1`.
      if (role === "key" && /^(number|boolean)$/.test(typeof scalar.value)) scalar.value = scalar.source;
    },
  });
}
