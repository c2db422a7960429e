#!/bin/sh
# Runs a command on a copy of this working tree, in a minimal system of another Debian release:
#
#     sh scripts/in-debian.sh trixie make test
#
# It needs Debian and root. The system comes from this machine's mirror and is kept, and Rust is this machine's.
set -eu
cd "$(dirname "$0")/.."

if [ $# -lt 2 ] || [ -z "$1" ] || [ -n "$(printf %s "$1" | tr -d '[:lower:]')" ]; then
    echo "usage: $0 CODENAME COMMAND..." >&2
    exit 2
fi
export CARGO_HOME="${CARGO_HOME:-$HOME/.cargo}" RUSTUP_HOME="${RUSTUP_HOME:-$HOME/.rustup}"
if [ "$(id -u)" -ne 0 ]; then
    exec sudo env PATH="$PATH" CARGO_HOME="$CARGO_HOME" RUSTUP_HOME="$RUSTUP_HOME" sh scripts/in-debian.sh "$@"
fi

suite=$1
shift
root="/var/tmp/rewind-$suite"

if [ ! -e "$root/ready" ]; then
    apt-get update -qq
    command -v debootstrap >/dev/null || DEBIAN_FRONTEND=noninteractive apt-get install -y -qq debootstrap >/dev/null
    # shellcheck disable=SC2016
    mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | head -n 1)
    if [ -z "$mirror" ]; then
        echo "apt knows no Debian mirror to install $suite from." >&2
        exit 1
    fi
    echo "Installing Debian $suite in $root"
    rm -rf --one-file-system "$root"
    unshare --mount debootstrap --variant=minbase --include=make,procps "$suite" "$root" "$mirror" >"$root.log" 2>&1 ||
        { tail "$root.log" >&2; exit 1; }
    apt-config dump Acquire | grep -i proxy >"$root/etc/apt/apt.conf.d/proxy" || true
    echo force-unsafe-io >"$root/etc/dpkg/dpkg.cfg.d/unsafe-io"
    touch "$root/ready"
fi

mkdir -p "$root/etc/ssl/certs"
for file in /etc/hosts /etc/resolv.conf /etc/ssl/certs/ca-certificates.crt; do
    [ ! -e "$file" ] || cp -L "$file" "$root$file"
done

# What has been built belongs to this system's OTP and C library.
rm -rf --one-file-system "${root:?}$PWD"
mkdir -p "$root$PWD"
for entry in .[!.]* *; do
    case $entry in
    _build | target | priv | ebin | tmp) ;;
    *) cp -a "$entry" "$root$PWD/" ;;
    esac
done

# The mounts end with the command.
# shellcheck disable=SC2016
exec unshare --mount sh -euc '
    root=$1
    shift
    for dir in /proc /dev "$CARGO_HOME" "$RUSTUP_HOME"; do
        [ ! -d "$dir" ] || { mkdir -p "$root$dir" && mount --rbind "$dir" "$root$dir"; }
    done
    mkdir -p "$root$HOME"
    exec chroot "$root" env -u TMPDIR -u CARGO_TARGET_DIR -C "$PWD" LANG=C.UTF-8 LC_ALL=C.UTF-8 \
        PATH="$CARGO_HOME/bin:/usr/sbin:/usr/bin" "$@"
' sh "$root" "$@"
