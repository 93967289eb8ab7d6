#!/bin/sh
# Install what the package needs, and DOLFINx too if the base image lacks it.
set -eu
cd "$(dirname "$0")"

# The package's dependencies and those of the extras named as arguments, one a line.
requirements() {
    python3 - "$@" <<'PYTHON'
import sys, tomllib

with open("pyproject.toml", "rb") as file:
    project = tomllib.load(file)["project"]
extras = [line for name in sys.argv[1:] for line in project["optional-dependencies"][name]]
print(*project["dependencies"], *extras, sep="\n")
PYTHON
}

# Finding DOLFINx is enough: one that fails to load must fail the build, not be replaced.
if python3 -c 'import importlib.util as u; exit(not u.find_spec("dolfinx"))' 2>/dev/null; then
    requirements >requirements.txt
    python3 -m pip install --no-cache-dir -r requirements.txt
else
    # FFCx compiles forms with the C compiler, against Python's headers.
    apt-get update
    DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        ca-certificates gcc libc6-dev python3-dev python3-venv
    rm -rf /var/lib/apt/lists/*
    python3 -m venv /opt/venv
    requirements binary >requirements.txt
    /opt/venv/bin/python -m pip install --no-cache-dir -c constraints.txt -r requirements.txt
fi
