// Machine variables are those that describe the container's machine, or that make a process load or run something. They
// are not copied by default, because someone who may edit a ConfigMap should not be able to run code on a teammate's
// laptop that way. No such list can be complete.
import { wildcardMatcher } from "../../../shared/util/text.ts";

/** The variables that a shell computes itself, refuses to set, or evaluates as code when they are assigned. */
export const SHELL_RESERVED: string[] = words(`
  _ UID EUID PPID GROUPS RANDOM SRANDOM SECONDS LINENO OPTIND HISTCMD MAILCHECK FUNCNAME DIRSTACK PIPESTATUS SHLVL
  EPOCHSECONDS EPOCHREALTIME SHELLOPTS BASHOPTS BASHPID BASH_ARG* BASH_SUBSHELL BASH_COMMAND BASH_VERSINFO BASH_LINENO
  BASH_SOURCE BASH_ALIASES BASH_CMDS`);

const MACHINE_VARIABLES = [
  ...SHELL_RESERVED,
  // The process's user, folders and terminal.
  ...words(`
    PATH HOME HOSTNAME USER LOGNAME SHELL PWD OLDPWD TERM TERMINFO* TMPDIR TMP TEMP DISPLAY XDG_* SSH_AUTH_SOCK
    PATHEXT COMSPEC SYSTEMROOT WINDIR USERPROFILE APPDATA LOCALAPPDATA PSModulePath`),
  // Network access and trusted certificates. KUBERNETES_SERVICE_HOST makes a client think that it runs in a pod.
  ...words(`
    HTTP_PROXY HTTPS_PROXY ALL_PROXY NO_PROXY http_proxy https_proxy all_proxy no_proxy HOSTALIASES SSLKEYLOGFILE
    SSL_CERT_FILE SSL_CERT_DIR CURL_CA_BUNDLE CURL_HOME REQUESTS_CA_BUNDLE NODE_EXTRA_CA_CERTS DOCKER_HOST DOCKER_CONFIG
    KUBECONFIG KUBERNETES_SERVICE_HOST KUBERNETES_SERVICE_PORT* KUBERNETES_PORT KUBERNETES_PORT_* DEVTUNNEL_*
    AWS_CONFIG_FILE AWS_WEB_IDENTITY_TOKEN_FILE AWS_CONTAINER_* AZURE_FEDERATED_TOKEN_FILE`),
  // The dynamic loader. LD_* is not listed as a whole, because LaunchDarkly uses that prefix too.
  ...words(`
    LD_PRELOAD LD_LIBRARY_PATH LD_AUDIT LD_DEBUG_OUTPUT LD_PROFILE* LD_ORIGIN_PATH DYLD_* GCONV_PATH GLIBC_TUNABLES
    LOCPATH NLSPATH OPENSSL_CONF OPENSSL_ENGINES OPENSSL_MODULES`),
  // Shells and the tools that they start. In zsh, `path` is PATH.
  ...words(`
    BASH_* ZDOTDIR IFS CDPATH FPATH path cdpath fpath module_path PS0 PS1 PS2 PS3 PS4 PROMPT PROMPT_COMMAND RPROMPT
    MAILPATH HISTFILE INPUTRC EDITOR VISUAL PAGER MANPAGER BROWSER LESSOPEN LESSCLOSE VIMINIT SSH_ASKPASS SUDO_ASKPASS
    GIT_SSH GIT_SSH_COMMAND GIT_ASKPASS GIT_CONFIG* GIT_DIR GIT_EDITOR GIT_EXEC_PATH GIT_EXTERNAL_DIFF GIT_PAGER
    GIT_PROXY_COMMAND GIT_TEMPLATE_DIR MAKEFLAGS MAKEFILES TAR_OPTIONS CC CXX`),
  // Runtimes and their build tools.
  ...words(`
    NODE_OPTIONS NODE_PATH NODE_REPL_EXTERNAL_MODULE NPM_CONFIG_* npm_config_* YARN_* COREPACK_* BUN_OPTIONS
    PYTHONPATH PYTHONHOME PYTHONSTARTUP PYTHONUSERBASE PYTHONBREAKPOINT PYTHONWARNINGS VIRTUAL_ENV PIP_*
    JAVA_HOME JAVA_OPTS JAVA_TOOL_OPTIONS JDK_JAVA_OPTIONS _JAVA_OPTIONS CLASSPATH MAVEN_OPTS GRADLE_OPTS CATALINA_OPTS
    RUBYOPT RUBYLIB GEM_HOME GEM_PATH BUNDLE_GEMFILE BUNDLE_PATH BUNDLE_APP_CONFIG PERL5OPT PERL5LIB PERL5DB PERLLIB
    PHPRC PHP_INI_SCAN_DIR LUA_INIT* LUA_PATH LUA_CPATH ERL_FLAGS ERL_AFLAGS ERL_LIBS ELIXIR_ERL_OPTIONS
    GOROOT GOPATH GOFLAGS GOCACHE GOMODCACHE GOPROXY GOTOOLCHAIN CARGO_* RUSTUP_* RUSTC* RUSTFLAGS
    DOTNET_ROOT DOTNET_STARTUP_HOOKS DOTNET_ADDITIONAL_DEPS DOTNET_SHARED_STORE CORECLR_* COR_PROFILER*`),
];

function words(text: string): string[] {
  return text.trim().split(/\s+/);
}

/** Makes a matcher for variable names from wildcard patterns. On Windows it ignores case, as Windows does. */
export function nameMatcher(patterns: string[]): (name: string) => boolean {
  return wildcardMatcher(patterns, { ignoreCase: process.platform === "win32" });
}

const isListed = nameMatcher(MACHINE_VARIABLES);

export function isMachineVariable(name: string, value: Buffer): boolean {
  // `sh` runs the file that ENV names, but most workloads set it to a word such as "staging", which is kept.
  return isListed(name) || (name === "ENV" && !/^[\w-]*$/.test(value.toString()));
}
