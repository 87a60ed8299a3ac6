#!/bin/sh
# Lets each NAME act as the gateway of that name, by adding its lines to an ACL.
# Run again, it adds only what is missing. Send Mosquitto SIGHUP afterwards.
set -eu
usage="usage: add-gateway.sh ACL NAME..."
acl=${1:?$usage}
: "${2:?$usage}"
shift

refuse() {
    echo "add-gateway.sh: $1" >&2
    exit 2
}

# The ACL may have another prefix than `regfleet`.
prefix=$(sed -n 's|^topic write \(.*\)/gw/+/setpoints$|\1|p' "$acl" | head -n 1)
[ -n "$prefix" ] || refuse "$acl lets no daemon write setpoints"

for name; do
    case $name in
        "" | *[!A-Za-z0-9_-]*) refuse "'$name' must be letters, digits, _ or -" ;;
    esac
    own=$prefix/gw/$name
    if grep -qxF "topic write $own/devices" "$acl"; then
        continue
    elif grep -qxF "user $name" "$acl"; then
        refuse "'$name' is already a login that is no gateway"
    fi
    cat >> "$acl" <<LINES

user $name
topic write $own/devices
topic write $own/telemetry
topic read $own/setpoints
LINES
done
