// Writes variables as a script, as data, or as a process's environment. A format either preserves a value exactly, or
// fails with an error that names the variable.
import { isUtf8 } from "node:buffer";
import { UserError } from "../../../shared/util/errors.ts";
import { wildcardMatcher } from "../../../shared/util/text.ts";
import { SHELL_RESERVED } from "./machine-variables.ts";
import type { Variables } from "./variables.ts";

export type ScriptFormat = "shell" | "dotenv" | "powershell";

/** Returns the reason why a format cannot represent this variable, or undefined if it can. */
type VariableCheck = (name: string, value: Buffer) => string | undefined;

const isShellReserved = wildcardMatcher(SHELL_RESERVED);
const notText: VariableCheck = (_, value) => (isUtf8(value) ? undefined : "not UTF-8");
const holdsZero: VariableCheck = (_, value) => (value.includes(0) ? "holds a zero byte" : undefined);
const nameUnlike = (pattern: RegExp): VariableCheck => {
  return (name) => (pattern.test(name) ? undefined : "not a valid name there");
};

const FORMATS: Record<ScriptFormat, { checks: VariableCheck[]; line(name: string, value: Buffer): string }> = {
  shell: {
    checks: [
      nameUnlike(/^[A-Za-z_]\w*$/),
      (name) => (isShellReserved(name) ? "the shell sets it itself" : undefined),
      holdsZero,
    ],
    line: (name, value) => `export ${name}=${shellValue(value)}`,
  },
  dotenv: {
    checks: [
      nameUnlike(/^(?!__proto__$)[\w.-]+$/),
      notText,
      holdsZero,
      (_, value) => (dotenvValue(value.toString()) === undefined ? "no quoting keeps its value" : undefined),
    ],
    line: (name, value) => `${name}=${dotenvValue(value.toString())}`,
  },
  powershell: {
    checks: [nameUnlike(/^[\w.-]+$/), notText, holdsZero],
    line: (name, value) => `\${env:${name}} = ${powerShellValue(value.toString())}`,
  },
};

export function asScript(variables: Variables, format: ScriptFormat): string {
  const { checks, line } = FORMATS[format];
  requireRepresentable(variables, checks, `The ${format} format`, ", or choose another --format");
  return [...variables].map(([name, value]) => `${line(name, value)}\n`).join("");
}

export function asData(variables: Variables): Record<string, string> {
  requireRepresentable(variables, [notText], "JSON or YAML", ", or use --format shell");
  return Object.fromEntries([...variables].map(([name, value]) => [name, value.toString()]));
}

/** Linux refuses to start a program if one `NAME=value` entry is longer than this. */
const MAX_ENTRY_BYTES = 128 << 10;

/** Returns the variables in the form that `spawn` takes. */
export function asProcessEnvironment(variables: Variables): Record<string, string> {
  const tooLong: VariableCheck = (name, value) =>
    process.platform === "linux" && name.length + value.length + 2 > MAX_ENTRY_BYTES ? "over 128 KiB" : undefined;
  requireRepresentable(
    variables,
    [nameUnlike(/^[^=\0]+$/), notText, holdsZero, tooLong],
    "The command's environment",
    "",
  );
  return asData(variables);
}

function requireRepresentable(
  variables: Variables,
  checks: VariableCheck[],
  formatName: string,
  alternative: string,
): void {
  const refused = [...variables].flatMap(([name, value]) => {
    const why = checks.map((check) => check(name, value)).find(Boolean);
    return why ? [`${name} (${why})`] : [];
  });
  if (refused.length === 0) return;
  throw new UserError(`${formatName} cannot carry ${refused.join(", ")}.`, {
    hint: `Leave ${refused.length === 1 ? "it" : "each"} out with --exclude NAME${alternative}.`,
  });
}

/** Quotes a value for a POSIX shell. Control characters become `printf` escapes, so the script is safe to print. */
function shellValue(value: Buffer): string {
  const encoding = isUtf8(value) ? "utf8" : "latin1";
  const unprintable = encoding === "utf8" ? /(?:(?![\t\n])[\p{Cc}\p{Bidi_Control}])+/gu : /[^\t\n -~]+/g;
  const octal = (text: string): string =>
    [...Buffer.from(text, encoding)].map((byte) => `\\${byte.toString(8).padStart(3, "0")}`).join("");
  const text = value.toString(encoding).replaceAll("'", "'\\''");
  return `'${text.replace(unprintable, (run) => `'"$(printf '${octal(run)}')"'`)}'`;
}

/**
 * Quotes a value for the `dotenv` package, or returns undefined if no quoting preserves it. That package's only escapes
 * are `\n` and `\r` inside double quotes, and it drops a bare carriage return.
 */
function dotenvValue(text: string): string | undefined {
  if (/^[\w./:@,+=%-]*$/.test(text)) return text;
  // A backslash before the closing quote may be read as an escape.
  if (text.endsWith("\\")) return /^[\w./:\\-]+$/.test(text) ? text : undefined;
  const quotes = /\\[nr]/.test(text) ? ["'", "`"] : ["'", '"', "`"];
  const quote = quotes.find((each) => !text.includes(each) && (each === '"' || !text.includes("\r")));
  return quote && quote + text.replaceAll("\r", "\\r") + quote;
}

/** Quotes a value as one line of ASCII, because PowerShell reads a pipe line by line, in the console's code page. */
function powerShellValue(text: string): string {
  const escaped = text.replace(/["$`]/g, "`$&").replace(/[^ -~]/g, (char) => `$([char]${char.charCodeAt(0)})`);
  return `"${escaped}"`;
}
