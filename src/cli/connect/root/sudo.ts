import { execFileSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { userInfo } from "node:os";
import { logIgnored } from "../../../shared/util/debug-log.ts";

interface InvokingUser {
  name: string;
  uid: number;
  gid: number;
}

type Environment = Record<string, string | undefined>;

declare global {
  namespace NodeJS {
    interface Process {
      initgroups?(user: string, extraGroup: number): void;
    }
  }
}

/** The variables that sudo, or a login shell under it, sets for root. The user passed any other variable on purpose. */
const SET_BY_SUDO = /^(HOME|USER|USERNAME|LOGNAME|SHELL|MAIL|PATH|XDG_RUNTIME_DIR|SUDO_(USER|UID|GID|COMMAND|HOME))$/;

/** Returns the user who ran sudo, if that is why this process is root. */
export function invokingUser(): InvokingUser | undefined {
  const { SUDO_USER: name, SUDO_UID, SUDO_GID } = process.env;
  const [uid, gid] = [Number(SUDO_UID), Number(SUDO_GID)];
  return process.geteuid?.() === 0 && name && uid > 0 && gid >= 0 ? { name, uid, gid } : undefined;
}

/** Gives up root for good, and brings back the environment that the user ran sudo in. */
export function becomeUser(user: InvokingUser): void {
  const original = environmentOfSudo();
  process.initgroups?.(user.name, user.gid);
  process.setgid?.(user.gid);
  process.setuid?.(user.uid);

  const { PATH } = process.env;
  for (const name of Object.keys(process.env)) if (SET_BY_SUDO.test(name)) delete process.env[name];
  for (const [name, value] of Object.entries({ PATH, ...account(user), ...original })) {
    if (value !== undefined) process.env[name] ??= value;
  }
}

function account({ name }: InvokingUser): Environment {
  const { homedir, shell } = userInfo();
  return { HOME: homedir, SHELL: shell ?? undefined, USER: name, LOGNAME: name };
}

function environmentOfSudo(): Environment {
  try {
    const entries = process.platform === "linux" ? fromProc() : fromPs();
    return Object.fromEntries(entries.map((entry) => entry.split(/=(.*)/s, 2)));
  } catch (error) {
    logIgnored("reading the environment that sudo was run in", error);
    return {};
  }
}

/** Walks up the parent processes, because a shell or npx may be between sudo and this process. */
function fromProc(): string[] {
  for (let pid = process.ppid; pid > 0; ) {
    const status = readFileSync(`/proc/${pid}/status`, "utf8");
    if (/^Name:\tsudo/.test(status)) return readFileSync(`/proc/${pid}/environ`, "utf8").split("\0");
    pid = Number(/^PPid:\t(\d+)/m.exec(status)?.[1]);
  }
  return [];
}

/**
 * This is untested on macOS. `ps` does not separate arguments from variables, so only known variable names are
 * accepted.
 */
function fromPs(): string[] {
  const args = ["-Eww", "-o", "command=", "-p", String(process.ppid)];
  const line = execFileSync("/bin/ps", args, { encoding: "utf8", stdio: "pipe" }).trimEnd();
  const wanted = /^(PATH|TMPDIR|KUBECONFIG|\w+_PROXY|(XDG|DEVTUNNEL|AWS|AZURE|CLOUDSDK|GOOGLE)_\w+)=/i;
  return line.split(/ (?=\w+=)/).filter((entry) => wanted.test(entry));
}
