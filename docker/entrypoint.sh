#!/bin/sh
# Run the command. If root starts it in a folder that someone else owns, run it as that owner, so
# that the results in a mounted folder belong to them.
set -eu

# A user given by number has no entry in /etc/passwd, where libraries would look for a name.
export USER="${USER:-goafem}"

if [ "$(id -u)" = 0 ] && [ "$(stat -c %u .)" != 0 ]; then
    exec setpriv --reuid "$(stat -c %u .)" --regid "$(stat -c %g .)" --clear-groups -- "$@"
fi
exec "$@"
