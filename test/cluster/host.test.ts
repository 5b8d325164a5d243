// Runs the real root helper, firewall and sudo, each test in Linux namespaces of its own. No cluster is needed.
import { beforeEach, describe, expect, test } from "vitest";
import { ORIGINAL, privateMachine, whyNoPrivateMachine } from "../helper/private-machine.ts";
import { until } from "../support/until.ts";

const service = (name, ports, pods = []) => ({ name, namespace: "shop", ports, pods });
const WEB = service("web", [80, 8080]);
const reached = (name, port) => `${name}.shop.svc.cluster.local:${port}`;
const hide = (program) => `mount --bind /dev/null "$(readlink -f "$(command -v ${program})")"`;
const SETUPS = { nft: "true", iptables: hide("nft"), direct: `${hide("nft")}; ${hide("iptables")}` };
const HELPER_PID = "grep -la 'helper[.]js.serve' /proc/[0-9]*/cmdline | cut -d/ -f3";

const reason = whyNoPrivateMachine();
let machine: Awaited<ReturnType<typeof privateMachine>>;

beforeEach(async ({ skip }) => {
  skip(reason !== undefined, reason);
  machine = await privateMachine();
});

async function connected(entries = [WEB]) {
  const call = machine.daemon();
  const helper = await call("startHelper", { ask: true });
  expect(helper).toEqual({ address: "/run/devtunnel/helper.sock" });
  const pid = await call("start", helper.address);
  return { call, pid, status: await call("update", entries) };
}

function dial(host, port) {
  const script = `net.connect(${port}, "${host}").on("error", (error) => console.log(error.code))
    .once("data", (data) => { console.log(String(data)); process.exit(); })`;
  return machine.node(script).nextLine();
}

function ownServer(port) {
  const script = `net.createServer((socket) => socket.on("error", () => {}).end("mine"))
    .on("error", (error) => console.log(error.code)).listen(${port}, "0.0.0.0", () => console.log("listening"))`;
  return machine.node(script).nextLine();
}

/** Prints the hosts file, followed by any firewall rule, file or process that the helper has left. */
function remains() {
  const rules = "{ /run/nft list ruleset; iptables-save; } 2>/dev/null | grep -i devtunnel";
  return machine.sh(`cat /etc/hosts; ${rules} || true; ls -A /run /etc | grep devtunnel || true; ${HELPER_PID}`);
}

describe.each(Object.keys(SETUPS))("with %s", (backend) => {
  beforeEach(() => machine.sh(`cp "$(command -v nft)" /run/nft; ${SETUPS[backend]}`));

  test("each name reaches its own Service or pod while a set is scaled, and open connections live on", async () => {
    const { call } = await connected([WEB, service("kafka", [9092], ["kafka-0", "kafka-1"])]);
    expect(await dial("web", 80)).toBe(reached("web", 80));
    expect(await dial("kafka-1.kafka.shop", 9092)).toBe(reached("kafka-1.kafka", 9092));
    const open = machine.node(`const socket = net.connect(80, "web").on("data", (data) => console.log(String(data)));
      process.stdin.pipe(socket)`);
    await open.nextLine();

    await call("update", [WEB, service("kafka", [9092], ["kafka-0", "kafka-2"])]);
    expect(await dial("kafka-2.kafka", 9092)).toBe(reached("kafka-2.kafka", 9092));
    expect(await dial("kafka-0.kafka.shop.svc", 9092)).toBe(reached("kafka-0.kafka", 9092));
    expect(await machine.sh("cat /etc/hosts")).not.toContain("kafka-1");
    open.stdin.end("still here");
    expect(await open.nextLine()).toBe("still here");

    await call("close");
    expect(await remains()).toBe(ORIGINAL);
  });

  test("a killed daemon leaves nothing", async () => {
    const { pid } = await connected();
    await machine.sh(`kill -9 ${pid}`);
    await until(async () => (await remains()) === ORIGINAL);
  });

  test("what a killed helper left is found without root, and cleaned", async () => {
    const { call } = await connected();
    expect(await call("findHostLeftovers")).toEqual([]);
    await machine.sh(`kill -9 $(${HELPER_PID})`);
    await until(async () => (await call("status")).problem);
    expect(await call("findHostLeftovers")).toHaveLength(2);
    expect((await call("cleanHost", { ask: false })).error).toContain("needs root");
    expect(await call("cleanHost", { ask: true })).toHaveLength(backend === "direct" ? 2 : 3);
    expect(await remains()).toBe(ORIGINAL);
  });

  test("2,000 Services work", async () => {
    const { status, pid } = await connected(Array.from({ length: 2000 }, (_, i) => service(`s${i}`, [80, 8080])));
    expect(status).toMatchObject({ count: 8000, skipped: [] });
    expect(await dial("s1999", 8080)).toBe(reached("s1999", 8080));
    if (backend !== "direct") expect(Number(await machine.sh(`ls /proc/${pid}/fd | wc -l`))).toBeLessThan(40);
  });

  if (backend === "direct") {
    test("a clash with the user's server is named, and the name never reaches that server", async () => {
      await ownServer(8080);
      const { status } = await connected();
      expect(status.skipped).toEqual([{ name: "web.shop", reason: "another program listens on port 8080" }]);
      expect(status.warning).toContain("cannot bind 0.0.0.0");
      expect(await machine.sh("cat /etc/hosts")).toBe(ORIGINAL);
    });
    return;
  }

  test("the user's servers share a Service's ports in either order, and no name reaches them", async () => {
    expect([await ownServer(8080), await ownServer(3000)]).toEqual(["listening", "listening"]);
    await connected([service("web", [8080, 9090])]);
    expect(await ownServer(9090)).toBe("listening");
    for (const port of [8080, 9090]) {
      expect([await dial("web", port), await dial("127.0.0.1", port)]).toEqual([reached("web", port), "mine"]);
    }
    expect(await dial("web", 3000)).toBe("ECONNREFUSED");
  });

  test("a Service without ports works on any port, also from an IPv6 socket", async () => {
    await connected([service("external", [])]);
    const address = (await machine.sh("getent hosts external")).split(/\s/)[0];
    expect(await dial("external", 443)).toBe(reached("external", 443));
    expect(await dial(`::ffff:${address}`, 54_321)).toBe(reached("external", 54_321));
    await until(async () => (await machine.sh("/run/nft list ruleset 2>&1; iptables-save")).includes("54321"));
    for (const port of [54_321, 443, 5432]) expect(await dial("external", port)).toBe(reached("external", port));
  });

  test("the rules come back after a firewall reload", async () => {
    await connected();
    await machine.sh("/run/nft flush ruleset");
    await until(async () => (await dial("web", 80)) === reached("web", 80));
  });
});

test("SIGTERM undoes everything", async () => {
  await connected();
  await machine.sh(`kill $(${HELPER_PID})`);
  await until(async () => (await remains()) === ORIGINAL);
});

test("a helper that no daemon connects to ends with the command that started it", async () => {
  const script = `echo '["startHelper",{"ask":false}]' | /run/app/node /run/app/daemon.js`;
  expect(JSON.parse(await machine.sh(script))).toHaveProperty("address");
  await until(async () => (await remains()) === ORIGINAL);
});

test("a stale hosts block is removed at the next start", async () => {
  await connected();
  await machine.sh(`kill -9 $(${HELPER_PID})`);
  await connected([]);
  expect(await machine.sh("cat /etc/hosts")).toBe(ORIGINAL);
});

test("there is one helper, and only its user can reach it", async () => {
  await connected();
  expect((await machine.daemon()("startHelper", { ask: true })).unavailable).toContain("Another devtunnel connection");
  expect(await machine.sh("/run/app/node /run/app/helper.js start 0")).toContain("Another root helper");
  const visit = `net.connect("/run/devtunnel/helper.sock").on("error", (error) => console.log(error.code))`;
  expect(await machine.sh(`setpriv --reuid=2346 --regid=0 --clear-groups /run/app/node -e '${visit}'`)).toBe(
    "EACCES\n",
  );
  expect(await dial("web", 80)).toBe(reached("web", 80));
});

test("sudo is not run unasked, and its refusal is a reason to go on without names", async () => {
  const call = machine.daemon();
  expect((await call("startHelper", { ask: false })).unavailable).toContain("needs root");
  await machine.sh("rm /etc/sudoers.d/dev");
  expect((await call("startHelper", { ask: true })).unavailable).toContain("sudo did not start");
  expect(await remains()).toBe(ORIGINAL);
});

test("a hosts file that is a bind mount is written in place, and a read-only one is reported", async () => {
  await machine.sh("cp /etc/hosts /run/mounted && mount --bind /run/mounted /etc/hosts");
  const { call } = await connected();
  expect(await machine.sh("cat /run/mounted")).toContain("web.shop");
  await call("close");
  expect(await remains()).toBe(ORIGINAL);
  await machine.sh("mount -o remount,bind,ro /etc/hosts");
  expect((await connected()).status).toMatchObject({ published: false, problem: expect.stringContaining("read-only") });
});

test("a link in root's folders is followed, and one into the user's home is not", async () => {
  await machine.sh("mv /etc/hosts /run/real && ln -s ../run/real /etc/hosts");
  const { call } = await connected();
  expect(await machine.sh("test -L /etc/hosts && cat /run/real")).toContain("web.shop");
  await call("close");
  await machine.sh("ln -s /run/real /run/home/hosts && ln -sf /run/home/hosts /etc/hosts");
  expect((await connected()).status.problem).toContain("does not write through /run/home");
  expect(await machine.sh("cat /run/real")).toBe(ORIGINAL);
});

test("under sudo, the process becomes the user again, with the environment that sudo stripped", async () => {
  const own = { PATH: "/run/home/bin:/usr/bin:/bin", KUBECONFIG: "/run/home/a=b c", XDG_STATE_HOME: "/run/home/s" };
  const exported = Object.entries({ ...own, PASSED: "before" }).map((entry) => entry.join("="));
  const call = machine.daemon("env", ...exported, "sudo", "env", "PASSED=after", "sh", "-c", '"$@"; true', "-");
  const { address } = await call("startHelper", { ask: false });
  const user = await call("becomeUser");
  expect(user).toMatchObject({
    uid: 2345,
    euid: 2345,
    env: { ...own, HOME: "/run/home", USER: "dev", PASSED: "after" },
  });
  expect(user.env.SUDO_UID).toBeUndefined();
  expect(user.groups.toSorted()).toEqual((await machine.sh("id -G dev")).trim().split(" ").map(Number).toSorted());

  await call("start", address);
  expect(await call("update", [WEB])).toMatchObject({ published: true });
  expect(await machine.sh("find /run/home ! -user dev")).toBe("");
});
