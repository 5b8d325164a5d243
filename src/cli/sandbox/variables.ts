// The values of the variables that a sandbox sets. A fork and a process on a laptop get the same values.
import type { Workload } from "../../shared/kube/objects.ts";
import { forkObjectName } from "../../shared/protocol/sandbox/names.ts";
import { outputSecret, type StoredSandbox } from "../../shared/protocol/sandbox/record.ts";
import {
  describeWorkload,
  type EnvChange,
  FORK_FIELD,
  type WorkloadRef,
  workloadsOf,
} from "../../shared/protocol/sandbox/spec.ts";
import { mainContainer } from "../../shared/resources/workload/pod-template.ts";

type KeyRef = { name: string; key: string; optional?: boolean | undefined };

/** The value of a variable, in the form of an entry of a container's `env`. */
type EnvSource = { value?: string; valueFrom?: { configMapKeyRef?: KeyRef; secretKeyRef?: KeyRef } };

export interface ChangeContext extends Pick<StoredSandbox, "name" | "spec" | "resources"> {
  /** Returns the original workload of one of the sandbox's forks. */
  originalOf(forkOf: WorkloadRef): Workload | undefined;
}

/**
 * The variables that tell a program its sandbox and routing key. With them it can add the key to traffic that it starts
 * itself, such as queue messages and callbacks.
 */
export function sandboxVariables({
  name,
  routingKey,
}: Pick<StoredSandbox, "name" | "routingKey">): Record<string, string> {
  return {
    DEVTUNNEL_SANDBOX_NAME: name,
    DEVTUNNEL_ROUTING_KEY: routingKey,
    SIGNADOT_SANDBOX_NAME: name,
    SIGNADOT_SANDBOX_ROUTING_KEY: routingKey,
  };
}

/**
 * Returns the value that a change gives its variable, or undefined if the change deletes it. `noPort` makes the error
 * for an expression that uses the port of a workload that declares none.
 */
export function envSourceOf(
  { operation, value = "", valueFrom = {} }: Pick<EnvChange, "operation" | "value" | "valueFrom">,
  context: ChangeContext,
  noPort: (workload: string) => Error,
): EnvSource | undefined {
  const { configMap, secret, resource, fork } = valueFrom;
  if (operation === "delete") return undefined;
  if (configMap) return { valueFrom: { configMapKeyRef: configMap } };
  if (secret) return { valueFrom: { secretKeyRef: secret } };
  if (resource) return { valueFrom: { secretKeyRef: outputSecret(context, resource) } };
  if (!fork) return { value };
  const { forkOf, expression } = fork;
  const named = workloadsOf(context.spec).find(({ of }) => describeWorkload(of) === describeWorkload(forkOf));
  const original = context.originalOf(forkOf);
  const port = original && mainContainer(original)?.ports[0]?.containerPort;
  const fill = (_: string, field: string): string => {
    if (field === "Host") return `${forkObjectName(context.name, named?.name ?? "")}.${forkOf.namespace}.svc`;
    if (port === undefined) throw noPort(forkOf.name);
    return String(port);
  };
  return { value: expression.replace(FORK_FIELD, fill) };
}
