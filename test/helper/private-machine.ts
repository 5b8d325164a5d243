import { execFile, spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import { chmodSync, readFileSync } from "node:fs";
import { createInterface } from "node:readline";
import { promisify } from "node:util";
import { build } from "esbuild";
import { onTestFinished } from "vitest";
import { scratchFolder } from "../support/folders.ts";

export const ORIGINAL = "# Mine.\n127.0.0.1 localhost box";
const PATH = "/usr/sbin:/usr/bin:/sbin:/bin";
const NAMESPACES = ["--net", "--mount", "--uts", "--pid"];

export function whyNoPrivateMachine() {
  if (process.platform !== "linux" || process.getuid() !== 0) return "needs root on Linux";
  const missing = ["unshare", "nsenter", "setpriv", "sudo", "ip", "nft", "iptables"].find(
    (program) => spawnSync("sh", ["-c", `command -v ${program}`], { env: { PATH } }).status !== 0,
  );
  if (missing) return `needs ${missing}`;
  return spawnSync("unshare", [...NAMESPACES, "--fork", "true"]).status === 0 ? undefined : "needs namespaces";
}

/**
 * Creates Linux namespaces with their own /etc, /run, firewall and processes, so that a test can run the root helper
 * without touching this machine. They have a user `dev` who may use sudo, and they end with the test.
 */
export async function privateMachine() {
  const folder = scratchFolder();
  chmodSync(folder, 0o755);
  await build({
    entryPoints: { helper: "src/helper/main.ts", daemon: "test/helper/stand-in-daemon.ts" },
    outdir: folder,
    bundle: true,
    platform: "node",
    format: "esm",
    banner: { js: 'import { createRequire } from "node:module"; const require = createRequire(import.meta.url);' },
  });
  const setup = `
    mount -t tmpfs -o mode=755 none /run
    mkdir /run/upper /run/work /run/home /run/app
    mount -t overlay none -o lowerdir=/etc,upperdir=/run/upper,workdir=/run/work /etc
    rm -f /etc/hosts /etc/resolv.conf && printf %s "$1" >/etc/hosts && hostname box && ip link set lo up
    useradd --no-log-init --non-unique --uid 2345 --home-dir /run/home --no-create-home --groups users dev
    chown dev /run/home && echo 'dev ALL=(ALL) NOPASSWD: ALL' >/etc/sudoers.d/dev
    cp "$2"/*.js /run/app && echo '{"type":"module"}' >/run/app/package.json
    mkdir /run/node && mount --bind "$(dirname "$3")/.." /run/node # Some builds of Node load ../lib/libnode.so.
    ln -s "/run/node/$(basename "$(dirname "$3")")/$(basename "$3")" /run/app/node
    echo ready && read -r _`;
  const args = [...NAMESPACES, "--kill-child", "--mount-proc", "sh", "-ec", setup, "-", ORIGINAL, folder];
  const outer = spawn("unshare", [...args, process.execPath], { env: { PATH }, stdio: ["pipe", "pipe", "inherit"] });
  const ended = once(outer, "close");
  onTestFinished(async () => {
    outer.stdin.end();
    await ended;
  });
  await Promise.race([once(outer.stdout, "data"), ended.then(() => Promise.reject(new Error("The setup failed.")))]);
  const init = readFileSync(`/proc/${outer.pid}/task/${outer.pid}/children`, "utf8").trim();
  const enter = ["--target", init, ...NAMESPACES];
  const asDev = ["setpriv", "--reuid=dev", "--regid=dev", "--init-groups", "env", "HOME=/run/home", "USER=dev"];

  const run = async (...argv) => (await promisify(execFile)("nsenter", [...enter, ...argv], { env: { PATH } })).stdout;
  const start = (...argv) => {
    const child = spawn("nsenter", [...enter, ...asDev, ...argv], { env: { PATH }, stdio: ["pipe", "pipe", "ignore"] });
    const lines = createInterface({ input: child.stdout })[Symbol.asyncIterator]();
    return { stdin: child.stdin, nextLine: async () => (await lines.next()).value };
  };
  return {
    /** Runs a shell script as root. */
    sh: (script) => run("sh", "-ec", script),
    /** Starts a Node.js script as `dev`. */
    node: (script) => start("/run/app/node", "-e", script),
    /** Starts the stand-in daemon as `dev`, wrapped in the command `prefix`. Returns a function that calls it. */
    daemon(...prefix) {
      const { stdin, nextLine } = start(...prefix, "/run/app/node", "/run/app/daemon.js");
      return async (...call) => {
        stdin.write(`${JSON.stringify(call)}\n`);
        return JSON.parse(await nextLine());
      };
    },
  };
}
