import { defineConfig } from "vitest/config";

const project = (name: string, options: object) => ({
  test: { name, include: [`test/${name}/**/*.test.ts`], setupFiles: ["test/support/setup.ts"], ...options },
});

/** Long enough for a slow machine. Only a test that fails waits that long. */
const patient = { testTimeout: 120_000, hookTimeout: 90_000, expect: { poll: { timeout: 40_000 } } };

const onCluster = {
  globalSetup: "test/cluster/support/global-setup.ts",
  testTimeout: 180_000,
  hookTimeout: 180_000,
};

export default defineConfig({
  test: {
    projects: [
      project("local", {
        include: ["test/**/*.test.ts"],
        exclude: ["test/browser/**", "test/cluster/**", "test/faults/**", "test/package/**"],
        maxWorkers: 3,
        // Most files import the same few hundred modules, and loading those anew for each took longer than its tests.
        isolate: false,
        ...patient,
      }),
      project("package", { testTimeout: 300_000, hookTimeout: 60_000 }),
      project("browser", patient),
      // Each file has namespaces of its own, and spends much of its time waiting.
      project("cluster", { ...onCluster, maxWorkers: 3 }),
      project("faults", { ...onCluster, fileParallelism: false }),
    ],
  },
});
