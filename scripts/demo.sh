#!/usr/bin/env bash
# Install the package, run the demo, and write its report and the files that the manual's examples read.
set -euo pipefail
source "$(dirname "$0")/common.sh"
set_up stat
ift-torch demo --out "$PWD/output/demo" "$@"
