// The installed package on a machine of its own: sudo, the real hosts file and the real firewall.
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { podOf, withoutAgent } from "./support/expectations.ts";
import { installOnLaptops, Laptop } from "./support/laptop.ts";
import { Namespace } from "./support/namespace.ts";
import type { Peer } from "./support/peer.ts";
import { onLab } from "./support/settings.ts";
import { EVENTUALLY } from "./support/waiting.ts";
import { deployment, PORT, service, statefulSet } from "./support/workloads.ts";

if (!onLab)
  process.stderr.write("Skipped the tests of sudo, the hosts file and the firewall: they need the lab's laptops.\n");

describe.runIf(onLab)("on a laptop", () => {
  const namespace = new Namespace("laptop");
  const HERE = ["-n", namespace.name];
  let laptop: Laptop;
  let programs: Peer;
  let machineBefore: Awaited<ReturnType<Laptop["snapshot"]>>;
  let clusterBefore: Record<string, unknown>;

  const curl = async (...words: string[]) => JSON.parse(await laptop.shell(`curl -fsS -m 10 ${words.join(" ")}`));
  const inCluster = (name: string) => `${name}.${namespace.name}`;

  async function expectTheMainJobWorks() {
    const url = `'http://${inCluster("frontend")}/next?host=products'`;
    const throughFrontend = (next: unknown) => ({ by: podOf("frontend"), next });
    expect(await curl(url)).toEqual(throughFrontend(podOf("products")));
    await laptop.run("intercept", "products", "--to", "localhost:8000");
    const status = await laptop.json("status");
    expect(status).toMatchObject({ healthy: true, intercepts: [{ service: "products", state: "active" }] });
    expect(await curl(`-H 'x-devtunnel-key: ${status.key}'`, url)).toEqual(throughFrontend("laptop"));
    expect(await curl(url)).toEqual(throughFrontend(podOf("products")));
  }

  async function expectDisconnectLeavesNothing() {
    await laptop.run("disconnect");
    // Names and Services are as before at once. Processes may take a moment to end.
    expect(await laptop.shell("base64 /etc/hosts")).toBe(machineBefore.hosts);
    expect((await namespace.snapshot())["Service/products"]).toEqual(clusterBefore["Service/products"]);
    await expect.poll(() => laptop.snapshot(), EVENTUALLY).toEqual(machineBefore);
    await expect.poll(async () => withoutAgent(await namespace.snapshot()), EVENTUALLY).toEqual(clusterBefore);
    expect(await laptop.shell("sudo find /home ! -user dev ! -path /home")).toBe("");
  }

  beforeAll(async () => {
    laptop = new Laptop("laptop1");
    const alsoLocal = [8080, 8081].map((port) => ({ ...PORT.http, name: `http-${port}`, port }));
    await Promise.all([
      installOnLaptops(),
      namespace.create(
        deployment("frontend", { ports: [PORT.http, ...alsoLocal] }),
        deployment("products"),
        statefulSet("db"),
      ),
    ]);
    await namespace.kubectl("create", "rolebinding", "developer", "--clusterrole", "admin", "--user", "developer");
    programs = await laptop.peer();
    await programs.serve("laptop", { ports: { http: 8000 } });
    await programs.serve("early", { host: "0.0.0.0", ports: { http: 8080 } });
    [machineBefore, clusterBefore] = await Promise.all([laptop.snapshotWhenIdle(), namespace.snapshot()]);
  });
  afterAll(() => laptop.close().finally(() => namespace.close()));

  describe("with only the admin role in one namespace, and nothing prepared", () => {
    test("names work, and keyed requests reach the laptop while all others reach the pods", async () => {
      await laptop.shell(`sudo devtunnel connect --context developer ${HERE.join(" ")}`);
      await expectTheMainJobWorks();
    });

    test("disconnect leaves nothing but the agent", expectDisconnectLeavesNothing);
  });

  describe("as the cluster's admin", () => {
    let address: string | null;

    test("names work, and keyed requests reach the laptop while all others reach the pods", async () => {
      await laptop.shell(`sudo devtunnel connect ${HERE.join(" ")}`);
      await expectTheMainJobWorks();
    });

    test("a Service has one address under all its names, and other namespaces have names too", async () => {
      const names = ["", ".svc", ".svc.cluster.local"].map((suffix) => inCluster("products") + suffix);
      address = await programs.lookUp("products");
      expect(address).toMatch(/^127\./);
      expect(await Promise.all(names.map((name) => programs.lookUp(name)))).toEqual(names.map(() => address));
      expect(await programs.lookUp("kubernetes.default.svc")).toMatch(/^127\./);
      expect(await programs.lookUp("kubernetes")).toBeNull();
    });

    test("a local server on 0.0.0.0 and a Service share a port number, whichever came first", async () => {
      const late = await laptop.peer();
      await late.serve("late", { host: "0.0.0.0", ports: { http: 8081 } });
      expect([(await curl("localhost:8080")).by, (await curl("localhost:8081")).by]).toEqual(["early", "late"]);
      for (const port of [8080, 8081]) expect((await curl(`frontend:${port}`)).by).toEqual(podOf("frontend"));
      await late.close();
    });

    test("a Service's name never reaches a local server on a port that the Service lacks", async () => {
      await expect(programs.request("http://products:8080/")).rejects.toThrow("ECONNREFUSED");
    });

    test("each pod of a StatefulSet has a name and an address of its own, as the set is scaled", async () => {
      const greeting = async (pod: string) => (await programs.openLines(`${pod}.${inCluster("db")}:7000`)).greeting;
      const expectReached = (pod: string) => expect.poll(() => greeting(pod), EVENTUALLY).toBe(`${pod} ready`);
      await Promise.all(["db-0", "db-1"].map(expectReached));

      await namespace.kubectl("scale", "statefulset/db", "--replicas", "3");
      await Promise.all(["db-0", "db-1", "db-2"].map(expectReached));
      await namespace.kubectl("scale", "statefulset/db", "--replicas", "2");
      await expect.poll(() => programs.lookUp(`db-2.${inCluster("db")}`), EVENTUALLY).toBeNull();
      await Promise.all(["db-0", "db-1"].map(expectReached));
    });

    test("names follow a Service that is made, given another port, and deleted", async () => {
      const responder = async (host: string) => (await programs.request(`http://${host}/`)).by;
      await namespace.apply(service("latecomer", { app: "frontend" }));
      await expect.poll(() => responder("latecomer"), EVENTUALLY).toEqual(podOf("frontend"));
      await namespace.apply(service("latecomer", { app: "frontend", ports: [{ ...PORT.http, port: 8080 }] }));
      await expect.poll(() => responder("latecomer:8080"), EVENTUALLY).toEqual(podOf("frontend"));
      await namespace.kubectl("delete", "service/latecomer");
      await expect.poll(() => programs.lookUp("latecomer"), EVENTUALLY).toBeNull();
    });

    test("disconnect leaves nothing but the agent", expectDisconnectLeavesNothing);

    test("a name keeps its address from one connection to the next", async () => {
      await laptop.shell(`sudo devtunnel connect ${HERE.join(" ")}`);
      expect(await programs.lookUp("products")).toBe(address);
      await expectDisconnectLeavesNothing();
    });
  });

  describe("without sudo", () => {
    test("on a terminal, connect elevates only the root helper", async () => {
      await laptop.shell(`script --quiet --return --command 'devtunnel connect ${HERE.join(" ")}' /dev/null`);
      expect((await curl("products")).by).toEqual(podOf("products"));
      const asRoot = await laptop.shell("ps -U root -o args= | grep -v catatonit");
      expect(asRoot.trim().split("\n")).toEqual([expect.stringContaining("helper.js")]);
      await expectDisconnectLeavesNothing();
    });

    test("off a terminal, connect says that it goes on unprivileged, and names work through the proxy", async () => {
      const { stderr } = await laptop.run("connect", ...HERE);
      expect(stderr).toContain("root");
      expect(await laptop.shell("base64 /etc/hosts")).toBe(machineBefore.hosts);
      const { socks } = await laptop.status();
      for (const scheme of ["socks5h", "http"]) {
        expect((await curl(`--proxy ${scheme}://${socks}`, inCluster("products"))).by).toEqual(podOf("products"));
      }
      await expectDisconnectLeavesNothing();
    });
  });

  test("under sudo, an exported KUBECONFIG and a credential plugin on the user's PATH work as without it", async () => {
    const folder = "/home/dev/plugin-test";
    const token = (
      await namespace.kubectl("config", "view", "--raw", "-o", 'jsonpath={.users[?(@.name=="developer")].user.token}')
    ).trim();
    const apiVersion = "client.authentication.k8s.io/v1";
    const credential = JSON.stringify({ apiVersion, kind: "ExecCredential", status: { token } });
    const plugin = `#!/bin/sh\nid -un >>"$HOME/plugin-test/cache"\necho '${credential}'\n`;
    const kubeconfig = await namespace.kubeconfig();
    kubeconfig.users[0].user = { exec: { apiVersion, command: "only-on-my-path", interactiveMode: "Never" } };
    kubeconfig.contexts[0].name = kubeconfig["current-context"] = "exported";

    try {
      await laptop.shell(`mkdir -p ${folder}/bin && cd $_ && cat >only-on-my-path && chmod +x only-on-my-path`, plugin);
      await laptop.shell(`cat >${folder}/kubeconfig`, JSON.stringify(kubeconfig));
      await laptop.shell(
        `export KUBECONFIG=${folder}/kubeconfig PATH=${folder}/bin:$PATH; sudo devtunnel connect; exit`,
      );
      expect(await laptop.json("status")).toMatchObject({ context: "exported", namespace: namespace.name });
      expect((await programs.request("http://products/")).by).toEqual(podOf("products"));
      expect(await laptop.shell(`sort -u ${folder}/cache`)).toBe("dev\n");
      await expectDisconnectLeavesNothing();
    } finally {
      await laptop.shell(`rm -rf ${folder}`);
    }
  });
});
