// Each script passes the typed line to `devtunnel __complete`, so no script lists a command or a flag itself. The
// scripts quote the words that come back and never evaluate them, because some come from a kubeconfig or a cluster.
import { Argument } from "@commander-js/extra-typings";
import { defineCommand } from "../../command.ts";

const BASH = `# bash completion for devtunnel
_devtunnel() {
  local line before=\${COMP_LINE:0:COMP_POINT} words
  read -ra words <<<"$before"
  [[ $before == *[[:space:]] ]] && words+=("")
  # bash replaces only what follows the last = or : of a word.
  local word=\${words[\${#words[@]}-1]}
  local kept=\${word%"$2"}
  COMPREPLY=()
  while IFS= read -r line; do
    case $line in
      :0) compopt -o default 2>/dev/null ;;
      :*) ;;
      *) line=\${line%%$'\\t'*}; COMPREPLY+=("\${line#"$kept"}") ;;
    esac
  done < <("\${1/#\\~/$HOME}" __complete "\${words[@]:1}" 2>/dev/null)
}
complete -F _devtunnel devtunnel kubectl-devtunnel
`;

const ZSH = `#compdef devtunnel kubectl-devtunnel
_devtunnel() {
  local line
  local -a offers
  for line in "\${(@f)$("\${(Q)words[1]/#\\~/$HOME}" __complete "\${(@Q)words[2,CURRENT-1]}" "$PREFIX" 2>/dev/null)}"; do
    case $line in
      :0) compset -P '--[^=]#='; _files; return ;;
      :*|'') ;;
      *) offers+=("\${\${line//:/\\\\:}/$'\\t'/:}") ;;
    esac
  done
  _describe devtunnel offers
}
if [[ $funcstack[1] == _devtunnel ]]; then _devtunnel; else compdef _devtunnel devtunnel kubectl-devtunnel; fi
`;

const FISH = `# fish completion for devtunnel
function __devtunnel_complete
    set -l words (commandline -opc)
    set -l program (string replace -r '^~' $HOME -- $words[1])
    set -e words[1]
    set -l typed (commandline -ct)
    for line in ($program __complete $words "$typed" 2>/dev/null)
        switch $line
            case :0
                set -l lead (string match -r -- '^--[^=]*=' "$typed"; or echo)
                printf '%s\\n' "$lead"(__fish_complete_path (string replace -r -- '^--[^=]*=' '' "$typed"))
            case ':*'
            case '*'
                printf '%s\\n' $line
        end
    end
end
complete -c devtunnel -f -a '(__devtunnel_complete)'
complete -c kubectl-devtunnel -f -a '(__devtunnel_complete)'
`;

const SCRIPTS = { bash: BASH, zsh: ZSH, fish: FISH };

export const command = defineCommand({
  description: "Print the script that completes commands, flags and names when you press Tab",
  arguments: [new Argument("<shell>", "your shell").choices(["bash", "zsh", "fish"])],
  examples: [
    'eval "$(devtunnel completion bash)" # in ~/.bashrc',
    'eval "$(devtunnel completion zsh)" # in ~/.zshrc, after compinit',
    "devtunnel completion fish | source # in ~/.config/fish/config.fish",
  ],
  async run({ shell }) {
    process.stdout.write(SCRIPTS[shell]);
  },
});
