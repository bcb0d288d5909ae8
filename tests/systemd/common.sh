# What the tests of the three boots share.
# shellcheck shell=bash disable=SC2034
. ./checks.sh
export HANDLED_TIMEOUT_MS=120000 # an emulated processor is slow

as_alice() { setpriv --reuid=alice --regid=alice --init-groups "$@"; }
in_session() { as_alice env XDG_RUNTIME_DIR="/run/user/$(id -u alice)" "$@"; }
property() { systemctl show --value -p "$1" handled.service; }
saved=/var/lib/handled/saved
shm_files() { find /dev/shm -name "handled.$1.*"; }

eventually() {
    local deadline=$((SECONDS + 120))
    until "$@"; do
        ((SECONDS < deadline)) || fail "never came true: $*"
        sleep 0.2
    done
}

logged() { [[ $(journalctl -u "$1") == *"$2"* ]]; }

# A save renames a new file into place.
saved_file_id() { stat -c '%i %y' $saved; }

# One object at a time is followed from boot to boot.
store() { printf %s "$1" | as_alice handlectl put store - >/root/handle; }
is_stored() { same "$(as_alice handlectl get "$(</root/handle)")" "$1"; }

# The holder is asked on descriptor 3, and answers on 4.
mkfifo "$scratch"/{ask,answer}
exec 3<>"$scratch/ask" 4<>"$scratch/answer"

start_holding() {
    as_alice handlectl create store >/dev/null
    printf 'kept across restarts' | as_alice handlectl put store - >"$scratch/handle"
    as_alice "$1" <&3 >&4 &
    data_is_intact
}

is_replaced() {
    [ "$(property SubState)" = running ] && [ "$(property MainPID)" != "$1" ]
}

data_is_intact() {
    local answer
    [ -s "$scratch/handle" ] || fail "no data was stored"
    echo >&3
    read -r -t 120 answer <&4
    same "$answer" ok
    same "$(as_alice handlectl get "$(<"$scratch/handle")")" "kept across restarts"
    handlectl check >/dev/null
}

# The command must lead to a new daemon, behind the same socket, with nothing lost.
survives() {
    local pid socket
    pid=$(property MainPID)
    socket=$(stat -c '%i %z' /run/handled/handled.sock)
    "$@"
    eventually is_replaced "$pid"
    same "$(stat -c '%i %z' /run/handled/handled.sock)" "$socket"
    data_is_intact
}

run_tests_or_show_the_log() {
    run_tests
    # shellcheck disable=SC2181 # see run_tests
    (($? == 0)) || journalctl --no-pager --boot -n 100 -u 'handled*'
}
