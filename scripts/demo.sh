#!/usr/bin/env bash
# Install the package, run the demo, and write its report.
set -euo pipefail
source "$(dirname "$0")/common.sh"
set_up ""
ift-torch demo --out "$PWD/output/demo" "$@"
