#!/usr/bin/env bash
# Install the package, and review a simulated test. The report, the panel's workbook and the files
# that the manual's examples read go to output/demo.
set -euo pipefail
source "$(dirname "$0")/common.sh"
set_up excel,stat
ift-torch demo --out "$PWD/output/demo" "$@"
