# Bash completion for handlectl. Commands, options and operands come from its own help, and arenas
# and names from the daemon.

# Offers those lines of standard input that start with the word. Names are other people's text, so
# they never pass through compgen -W, which would expand them.
_handlectl_offer() {
    local line quoted
    while IFS= read -r line; do
        printf -v quoted %q "$line"
        [[ $line != *\\* && $quoted == "$1"* ]] && COMPREPLY+=("$quoted")
    done
}

_handlectl_files() {
    compopt -o filenames 2>/dev/null
    mapfile -t COMPREPLY < <(compgen -f -- "$1")
}

# The words that can follow `handlectl`, `handlectl json` or `handlectl queue`.
_handlectl_commands() {
    "$1" help | sed -n "/^Options:/q; s/^  ${2:+$2 }\([a-z]*\) .*/\1/p" | uniq
}

_handlectl() {
    local program=$1 word=$2 words=() socket=() option='' i
    local valued=' --socket --limit --sort --interval --count --max-bytes --max-objects --mode '
    valued+='--group --name --type --expect --timeout --arena '
    valued+='--capacity --max-deliveries '
    COMPREPLY=()
    [[ $word == = ]] && word=

    for ((i = 1; i < COMP_CWORD; i++)); do
        if [[ $option ]]; then
            [[ ${COMP_WORDS[i]} == = ]] && continue
            [[ $option == --socket ]] && socket=(--socket "${COMP_WORDS[i]}")
            option=
        elif [[ $valued == *" ${COMP_WORDS[i]} "* ]]; then
            option=${COMP_WORDS[i]}
        elif [[ ${COMP_WORDS[i]} != -[a-zA-Z-]* ]]; then
            words+=("${COMP_WORDS[i]}")
        fi
    done

    local length=1 wanted=$option usage=()
    [[ ${words[0]-} == json || ${words[0]-} == queue ]] && length=2
    if [[ $option ]]; then
        :
    elif [[ $word == -* ]]; then
        wanted=OPTION
    elif [[ ${words[0]-} == help ]]; then
        words=("${words[@]:1}") wanted=COMMAND
    elif ((${#words[@]} < length)); then
        wanted=COMMAND
    else
        # Usage: handlectl COMMAND [OPTION...] OPERAND...
        read -ra usage < <("$program" help "${words[@]:0:length}" 2>/dev/null)
        wanted=${usage[${#words[@]} + 3]-}
        [[ ! $wanted && ${words[0]} == put ]] && wanted=FILE
        [[ ${words[0]} == create ]] && wanted=
        [[ ${words[*]:0:2} == 'queue create' && $wanted == NAME ]] && wanted=
    fi
    [[ $wanted == --arena ]] && wanted=ARENA

    case $wanted in
    COMMAND) _handlectl_offer "$word" < <(_handlectl_commands "$program" "${words[*]}") ;;
    OPTION)
        _handlectl_offer "$word" < <("$program" help "${words[@]:0:length}" 2>/dev/null |
            sed -n 's/^  \(--[a-z-]*\).*/\1/p')
        ;;
    *ARENA* | NAME | *PREFIX* | HANDLE | --expect)
        local list=names
        [[ ${words[0]-} == queue ]] && list=queues
        [[ $wanted == *ARENA* ]] && list=list
        _handlectl_offer "$word" < <(
            HANDLED_TIMEOUT_MS=1000 "$program" "${socket[@]}" "$list" --quiet 2>/dev/null)
        ;;
    FILE* | --socket) _handlectl_files "$word" ;;
    --group) _handlectl_offer "$word" < <(compgen -g) ;;
    *USER*) _handlectl_offer "$word" < <(compgen -u) ;;
    esac
    return 0
}

complete -F _handlectl handlectl
