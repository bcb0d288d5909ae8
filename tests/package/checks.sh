# For test programs in bash. Each function named test_* is a test; run_tests runs them in the order
# of the file, each in a subshell that ends at the first failing command, and prints what tests/run
# reads. Do not call it in a condition, where bash ignores `set -e`.
# shellcheck shell=bash

program=$(realpath "$0")
scratch=$(mktemp -d)
chmod 755 "$scratch"
trap 'rm -rf --one-file-system "$scratch"' EXIT

fail() {
    echo "$*" >&2
    exit 1
}

skip() {
    echo "SKIPPED ${FUNCNAME[1]#test_}: $*"
    exit 0
}

same() {
    [ "$1" = "$2" ] || fail "got \"$1\", not \"$2\""
}

contains() {
    [[ $1 == *"$2"* ]] || fail "\"$2\" is not in: $1"
}

# The command must succeed and print nothing.
silent() {
    local output
    output=$("$@" 2>&1) || fail "$* failed: $output"
    same "$output" ""
}

refused() {
    if "$@"; then fail "$* succeeded"; fi
}

run_tests() {
    local name names status failures=0
    mapfile -t names < <(sed -n 's/^test_\([a-z0-9_]*\)() {$/\1/p' "$program")
    for name in "${names[@]}"; do
        (
            set -eEu -o pipefail
            trap 'echo "${BASH_SOURCE[0]}:$LINENO: failed: $BASH_COMMAND" >&2' ERR
            "test_$name"
        )
        status=$?
        if ((status == 0)); then echo "ok $name"; else echo "FAILED $name"; fi
        ((failures += status != 0))
    done
    echo "Checks: ${#names[@]}, Failures: $failures, Errors: 0"
    ((failures == 0))
}

# What docs/examples/hello.c prints.
# shellcheck disable=SC2034
HELLO=$'hello, shared memory\nstale, in every process'

# What docs/examples/recipes/ledger prints.
# shellcheck disable=SC2034
LEDGER=$'the last holder died: rolling back\nmoved 30: the balances are 70 and 30'

# The functions in the headers on standard input whose declarations begin with the pattern.
declared_functions() {
    sed -En "s/^($1) [^(]*\\b((hd|npk)_\\w+)\\(.*/\\2/p"
}
