import { spawn } from "node:child_process";
import { once } from "node:events";
import { gzipSync } from "node:zlib";
import fc from "fast-check";
import { expect, onTestFinished, test } from "vitest";
import { shellQuote } from "../../../../src/cli/output/text.ts";
import { displayWidth, fitToWidth } from "../../../../src/cli/traffic/inspector/cells.ts";
import { computeLayout, renderFrame } from "../../../../src/cli/traffic/inspector/frame.ts";
import { Panes } from "../../../../src/cli/traffic/inspector/interactive.ts";
import { RequestList } from "../../../../src/cli/traffic/inspector/request-list.ts";
import { messageLines } from "../../../../src/cli/traffic/inspector/request-text.ts";
import { initialState } from "../../../../src/cli/traffic/inspector/state.ts";
import { CLI } from "../../../support/cli.ts";
import { needs, needsProgram } from "../../../support/platform.ts";
import { until } from "../../../support/until.ts";
import { newUser } from "../../setup.ts";
import { grpcFrame, newRecording } from "../setup.ts";

const ESCAPES = "\x1b]0;title\x07\x9b2J";
const textOf = (spans) => spans.map(({ text }) => text).join("");

async function shown(response) {
  const { folder, add } = newRecording();
  return (await messageLines(folder, add({ response }), "response")).map(textOf).join("\n");
}

test("any text fills exactly the cells it is given, with nothing that a terminal acts on", () => {
  const property = (text, width) => {
    const line = textOf(fitToWidth([{ text }, { text: "日本" }], width));
    return displayWidth(line) === width && !/[\p{Cc}\p{Cf}]/u.test(line);
  };
  fc.assert(fc.property(fc.string({ unit: "binary" }), fc.nat(30), property), { seed: 1, numRuns: 500 });
  expect(["日本", "e\u0301", "🙂"].map(displayWidth)).toEqual([4, 1, 2]);
});

test("bodies are decompressed and formatted, within a limit", async () => {
  const headers = Object.entries({ "content-encoding": "gzip", "content-type": "application/json" });
  expect(await shown({ headers, body: gzipSync('{"id":9007199254740993}') })).toContain(
    '{\n  "id": 9007199254740993\n}',
  );
  const bomb = await shown({ headers, body: gzipSync(`["${"a".repeat(20e6)}"]`) });
  expect([bomb.includes("Only the first 1.0 MB"), bomb.length < 1.1e6]).toEqual([true, true]);
  const half = gzipSync('{"a":1,"b":2}').subarray(0, -8);
  expect(await shown({ headers, body: half, cut: "backlog" })).toMatch(/cut: the recorder fell behind.*"a": 1/s);
  expect(await shown({ headers, body: "plain" })).toMatch(/not valid gzip.*\nplain/);
  expect(await shown({ body: Buffer.of(0, 0x1b, 0x41) })).toMatch(/00 1b 41 +\.\.A/);
  expect(await shown({ body: Buffer.of(1, 2, 3) })).toContain("01 02 03");
  const call = { headers: [["content-type", "application/grpc"]], chunked: true, trailers: [["grpc-status", "0"]] };
  expect(await shown({ ...call, body: grpcFrame(Buffer.of(8, 150, 1)) })).toMatch(/Message 1.*"1": 150.*grpc-status/s);
});

test("a frame stays within a terminal of any size", async () => {
  const { folder, add } = newRecording();
  add({ service: "日本".repeat(20), key: ESCAPES, response: { body: "長い".repeat(500) } });
  add({ version: 9 });
  const [list, panes] = [new RequestList(folder), new Panes(folder)];
  onTestFinished(() => list.close());
  list.refresh();
  list.scan();
  await panes.show(list.at(0));
  const size = fc.record({ columns: fc.integer({ min: 1, max: 130 }), rows: fc.integer({ min: 1, max: 40 }) });
  const state = fc.record({ zoomed: fc.boolean(), help: fc.boolean(), focus: fc.constantFrom("list", "request") });
  const property = (terminal, changes) => {
    const viewState = { ...initialState({}), ...changes };
    const layout = computeLayout(terminal, viewState);
    const frame = renderFrame(
      { state: viewState, list, position: 0, top: 0, panes: panes.wrappedTo(layout.paneWidth) },
      layout,
    );
    const fits = ({ column, spans }) => column + displayWidth(textOf(spans)) <= terminal.columns;
    return frame.length === terminal.rows && frame.flat().every(fits);
  };
  fc.assert(fc.property(size, state, property), { seed: 1 });
});

test("off a terminal it prints a table, one request, or JSON lines as they are recorded", async () => {
  needs("signals");
  const [{ folder, add }, user] = [newRecording(), newUser()];
  add({ url: `http://products/${ESCAPES}`, response: { body: ESCAPES } });
  const inspect = ["traffic", "inspect", "--out-dir", folder];
  const [table, one] = await Promise.all([user.run(...inspect), user.run(...inspect, "r1")]);
  expect(table.stdout).toMatch(
    /^ID +TIME .* PATH\nr1 .* products +GET +200 +2.5 ms +14 B +\/\\x1b]0;title\\x07\\x9b2J\n$/,
  );
  expect(one.stdout).toMatch(/GET \/ HTTP\/1.1.*200 OK.*\n\\x1b]0;title/s);

  const following = user.start(...inspect, "--follow", "-o", "json");
  await until(() => following.stdout);
  add();
  following.child.kill("SIGINT");
  const { code, stdout } = await following.ended;
  expect([code, ...stdout.split("\n", 2).map((line) => JSON.parse(line).id)]).toEqual([0, "r1", "r2"]);
});

/** The inspector on a pseudo-terminal, whose settings are printed before and after. */
function onTerminal(folder) {
  needsProgram("script");
  const inspect = [process.execPath, CLI, "traffic", "inspect", "-f", "--out-dir", folder].map((word) =>
    shellQuote(word),
  );
  const command = `stty -g; sh -c 'echo pid $$; exec "$@"' - ${inspect.join(" ")}; echo exit $?; stty -g`;
  const env = { PATH: process.env.PATH, TERM: "xterm", NO_COLOR: "1" };
  const child = spawn("script", ["-qc", command, "/dev/null"], { env });
  onTestFinished(() => void child.kill("SIGKILL"));
  let output = "";
  child.stdout.setEncoding("utf8").on("data", (text) => (output += text));
  const closed = once(child, "close");
  return {
    shows: (text) => until(() => output.includes(text), { what: text }),
    type: (keys) => child.stdin.write(keys),
    kill: (signal) => process.kill(Number(/pid (\d+)/.exec(output)[1]), signal),
    async expectRestored() {
      await closed;
      const settings = output.split("\r\n")[0];
      expect(output.slice(output.lastIndexOf("\x1b[?7h"))).toBe(
        `\x1b[?7h\x1b[?25h\x1b[?1049lexit 0\r\n${settings}\r\n`,
      );
      return output;
    },
  };
}

test("on a terminal it follows, moves and filters, and no recorded byte is an escape", async () => {
  const { folder, add } = newRecording();
  const terminal = onTerminal(folder);
  await terminal.shows("No requests yet");
  add({ path: "/first", response: { body: '{"which":"first"}' } });
  add({ key: ESCAPES, response: { headers: [["x", ESCAPES]], body: `second ${ESCAPES}` } });
  await terminal.shows("second \\x1b]0;title");
  terminal.type("\x1b[A");
  await terminal.shows('"which": "first"');
  terminal.type("/first\r");
  await terminal.shows("1 of 1 matching, of 2");
  add({ path: "/long", response: { body: `${"line\n".repeat(200)}the end` } });
  await terminal.shows("of 3");
  terminal.type("/\x15long\r\rG");
  await terminal.shows("the end");
  terminal.type("q");
  const output = await terminal.expectRestored();
  for (const raw of ["\x1b]", "\x07", "\x9b"]) expect(output).not.toContain(raw);
});

test("a signal leaves the terminal as it was", async () => {
  const terminal = onTerminal(newRecording().folder);
  await terminal.shows("No requests yet");
  terminal.kill("SIGTERM");
  await terminal.expectRestored();
});
