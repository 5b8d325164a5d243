export const OUTPUT_FORMATS = ["text", "json", "yaml", "markdown"] as const;

/** The flags that every command takes. */
export interface GlobalOptions {
  config?: string | undefined;
  profile?: string | undefined;
  kubeconfig?: string | undefined;
  context?: string | undefined;
  namespace?: string | undefined;
  output: Exclude<(typeof OUTPUT_FORMATS)[number], "markdown">;
  verbose?: boolean;
}

export const EXIT = { failed: 1, usage: 2, unhealthy: 3, interrupted: 130 } as const;
