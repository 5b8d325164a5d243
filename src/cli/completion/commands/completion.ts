import { SCRIPTS } from "../scripts.ts";

export async function run({ shell }: { shell: keyof typeof SCRIPTS }): Promise<void> {
  process.stdout.write(SCRIPTS[shell]);
}
