// Ctrl-C while the API server cannot be reached.
import { once } from "node:events";
import { afterAll, afterEach, beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { running } from "../cluster/support/foreground.ts";
import { installOnLaptops, Laptop, lab } from "../cluster/support/laptop.ts";
import { Namespace } from "../cluster/support/namespace.ts";
import { onLab } from "../cluster/support/settings.ts";
import { EVENTUALLY } from "../cluster/support/waiting.ts";
import { deployment } from "../cluster/support/workloads.ts";
import { until } from "../support/until.ts";
import { SET_UPS } from "./support/environment.ts";
import { record } from "./support/measurements.ts";

/** The column of the benchmark's table. These tests connect as that set-up does. */
const SET_UP = SET_UPS[0].title;

interface Ending {
  code: number;
  output: string;
  /** Since Ctrl-C. */
  ms: number;
}

describe.runIf(onLab)("Ctrl-C with the API server out of reach", () => {
  const namespace = new Namespace("interrupt");
  let laptop: Laptop;
  let before: { hosts: string };

  beforeAll(async () => {
    laptop = new Laptop("laptop1");
    await Promise.all([installOnLaptops(), namespace.create(deployment("products"))]);
    before = await laptop.snapshotWhenIdle();
  });
  afterEach(() => lab("restore"));
  afterAll(() => laptop.close().finally(() => namespace.close()));

  /** Starts `sudo devtunnel connect` on a terminal, which `script` provides. */
  async function startConnect(flags = "") {
    const line = `exec sudo devtunnel connect --yes --namespace ${namespace.name} ${flags}`;
    const child = laptop.launch("script", "--quiet", "--return", "--command", line, "/dev/null");
    const ended = once(child, "exit");
    let output = "";
    child.stdout.on("data", (chunk) => {
      output += chunk;
    });
    const prints = (text: string) => until(() => output.includes(text), { what: `"${text}"`, timeout: 90_000 });
    await prints("Connecting to the context");
    return {
      prints,
      interrupt() {
        child.stdin.write("\x03");
        const at = Date.now();
        return { at, ending: ended.then(([code]) => ({ code, output, ms: Date.now() - at })) };
      },
    };
  }

  /** The link stays unplugged, so the command can only end by giving up on the cluster. */
  async function expectCleanEnd(fault: string, ending: Promise<Ending>, code: number) {
    const ended = await ending;
    expect(ended.code, ended.output).toBe(code);
    record({ fault, setUp: SET_UP, measure: "The command ends", value: { ms: ended.ms, targetMs: 10_000 } });
    expect(ended.output).not.toMatch(/^\s+at /m);
    await expect.poll(() => laptop.snapshot(), EVENTUALLY).toEqual(before);
  }

  test("before the cluster has responded, it ends and leaves nothing", async () => {
    await lab("unplug", "laptop1");
    const { ending } = (await startConnect()).interrupt();
    await expectCleanEnd("Ctrl-C before the cluster responds", ending, 130);
  });

  test("while the agent installs, it gives up on the cluster by a deadline and leaves nothing here", async () => {
    // The kubelet is paused until the link is unplugged. Otherwise the install could finish before that.
    const signalKubelet = (name: string) =>
      lab("node", "sh", "-c", `kill -${name} "$(cat "$LAB_HOME/run/kubelet.pid")"`);
    onTestFinished(async () => void (await signalKubelet("CONT")));
    await signalKubelet("STOP");
    const connect = await startConnect();
    await until(() => namespace.get("deployment/devtunnel-agent"), { what: "the install to begin" });
    await lab("unplug", "laptop1");
    await signalKubelet("CONT");
    await expectCleanEnd("Ctrl-C while the agent installs", connect.interrupt().ending, 130);
  });

  test("once connected, the names are removed while it still waits for the agent", async () => {
    const connect = await startConnect("--foreground");
    await connect.prints("Press Ctrl-C");
    await laptop.run("intercept", "products", "--to", "localhost:8000");
    expect(await laptop.shell("base64 /etc/hosts")).not.toBe(before.hosts);
    const { pid } = (await laptop.status()).daemon;
    // This watches from the laptop itself, and fails if the daemon has stopped waiting by the time the names are gone.
    const watcher = running(
      laptop.launch(
        ...["timeout", "90", "bash", "-ec"],
        `echo watching; while grep -qi devtunnel /etc/hosts; do sleep 0.05; done; date +%s%3N; sleep 0.2; kill -0 ${pid}`,
      ),
    );
    await watcher.prints("watching");
    await lab("unplug", "laptop1");

    const fault = "Ctrl-C once connected";
    const { at, ending } = connect.interrupt();
    await expectCleanEnd(fault, ending, 0);
    await until(() => watcher.code !== undefined, EVENTUALLY);
    expect(watcher.code, watcher.stderr).toBe(0);
    const ms = Number(watcher.stdout.split("\n")[1]) - at;
    record({ fault, setUp: SET_UP, measure: "Hosts block gone", value: { ms, targetMs: 2000 } });
  });
});
