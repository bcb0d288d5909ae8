# What the tests before and after the reboot share.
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
