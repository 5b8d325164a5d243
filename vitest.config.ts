import { defineConfig } from "vitest/config";

const project = (name: string, options: object) => ({
  test: { name, include: [`test/${name}/**/*.test.ts`], setupFiles: ["test/support/setup.ts"], ...options },
});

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
        testTimeout: 30_000,
        hookTimeout: 30_000,
      }),
      project("package", { testTimeout: 300_000, hookTimeout: 60_000 }),
      project("browser", { testTimeout: 90_000, hookTimeout: 90_000, expect: { poll: { timeout: 20_000 } } }),
      // Each file has namespaces of its own, and spends much of its time waiting.
      project("cluster", { ...onCluster, maxWorkers: 3 }),
      project("faults", { ...onCluster, fileParallelism: false }),
    ],
  },
});
