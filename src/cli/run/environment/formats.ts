import { isUtf8 } from "node:buffer";
import { UserError } from "../../../shared/util/errors.ts";
import { wildcardMatcher } from "../../../shared/util/text.ts";
import { SHELL_RESERVED } from "./machine-variables.ts";
import type { Variables } from "./variables.ts";

// Each way to hand variables on carries a value exactly, or refuses it by name.

export type ScriptFormat = "shell" | "dotenv" | "powershell";

/** Why a variable cannot be carried, if it cannot. */
type VariableCheck = (name: string, value: Buffer) => string | undefined;

const isShellsOwn = wildcardMatcher(SHELL_RESERVED);
const notText: VariableCheck = (_, value) => (isUtf8(value) ? undefined : "not UTF-8");
const holdsZero: VariableCheck = (_, value) => (value.includes(0) ? "holds a zero byte" : undefined);
const nameUnlike = (pattern: RegExp): VariableCheck => {
  return (name) => (pattern.test(name) ? undefined : "not a valid name there");
};

const FORMATS: Record<ScriptFormat, { objections: VariableCheck[]; line(name: string, value: Buffer): string }> = {
  shell: {
    objections: [
      nameUnlike(/^[A-Za-z_]\w*$/),
      (name) => (isShellsOwn(name) ? "the shell sets it itself" : undefined),
      holdsZero,
    ],
    line: (name, value) => `export ${name}=${shellValue(value)}`,
  },
  dotenv: {
    objections: [
      nameUnlike(/^(?!__proto__$)[\w.-]+$/),
      notText,
      holdsZero,
      (_, value) => (dotenvValue(value.toString()) === undefined ? "no quoting keeps its value" : undefined),
    ],
    line: (name, value) => `${name}=${dotenvValue(value.toString())}`,
  },
  powershell: {
    objections: [nameUnlike(/^[\w.-]+$/), notText, holdsZero],
    line: (name, value) => `\${env:${name}} = ${powerShellValue(value.toString())}`,
  },
};

export function asScript(variables: Variables, format: ScriptFormat): string {
  const { objections, line } = FORMATS[format];
  requireRepresentable(variables, objections, `The ${format} format`, ", or choose another --format");
  return [...variables].map(([name, value]) => `${line(name, value)}\n`).join("");
}

export function asData(variables: Variables): Record<string, string> {
  requireRepresentable(variables, [notText], "JSON or YAML", ", or use --format shell");
  return Object.fromEntries([...variables].map(([name, value]) => [name, value.toString()]));
}

/** Linux starts no program that has a longer `NAME=value`. */
const MAX_ENTRY_BYTES = 128 << 10;

/** For a process that Node starts. */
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
  objections: VariableCheck[],
  carrier: string,
  otherwise: string,
): void {
  const refused = [...variables].flatMap(([name, value]) => {
    const why = objections.map((objection) => objection(name, value)).find(Boolean);
    return why ? [`${name} (${why})`] : [];
  });
  if (refused.length === 0) return;
  throw new UserError(`${carrier} cannot carry ${refused.join(", ")}.`, {
    hint: `Leave ${refused.length === 1 ? "it" : "each"} out with --exclude NAME${otherwise}.`,
  });
}

/** POSIX. What a terminal would act on is written as `printf` escapes, so the script is safe to look at. */
function shellValue(value: Buffer): string {
  const encoding = isUtf8(value) ? "utf8" : "latin1";
  const unprintable = encoding === "utf8" ? /(?:(?![\t\n])[\p{Cc}\p{Bidi_Control}])+/gu : /[^\t\n -~]+/g;
  const octal = (text: string): string =>
    [...Buffer.from(text, encoding)].map((byte) => `\\${byte.toString(8).padStart(3, "0")}`).join("");
  const text = value.toString(encoding).replaceAll("'", "'\\''");
  return `'${text.replace(unprintable, (run) => `'"$(printf '${octal(run)}')"'`)}'`;
}

/** The dialect of the `dotenv` package. Its only escapes are `\n` and `\r` in double quotes, and it drops a bare CR. */
function dotenvValue(text: string): string | undefined {
  if (/^[\w./:@,+=%-]*$/.test(text)) return text;
  // A backslash before the closing quote may be read as an escape.
  if (text.endsWith("\\")) return /^[\w./:\\-]+$/.test(text) ? text : undefined;
  const quotes = /\\[nr]/.test(text) ? ["'", "`"] : ["'", '"', "`"];
  const quote = quotes.find((each) => !text.includes(each) && (each === '"' || !text.includes("\r")));
  return quote && quote + text.replaceAll("\r", "\\r") + quote;
}

/** One line of ASCII, since PowerShell reads a pipe line by line, in the console's code page. */
function powerShellValue(text: string): string {
  const escaped = text.replace(/["$`]/g, "`$&").replace(/[^ -~]/g, (char) => `$([char]${char.charCodeAt(0)})`);
  return `"${escaped}"`;
}
