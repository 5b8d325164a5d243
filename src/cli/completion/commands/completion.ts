// Each script hands the line to `__complete` of the command that was typed, so none names a command or a flag.
// What comes back is only ever quoted, never evaluated.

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

export const SCRIPTS = { bash: BASH, zsh: ZSH, fish: FISH };

export async function run({ shell }: { shell: keyof typeof SCRIPTS }): Promise<void> {
  process.stdout.write(SCRIPTS[shell]);
}
