#!/usr/bin/env bash
# Fuzz every parser and the kernels' arguments: fuzz.sh [SECONDS_EACH]. Run `make test` first.
set -euo pipefail
cd "$(dirname "$0")/../.."
.venv/bin/pip install --quiet atheris
mkdir -p build/fuzz
for target in frames headers datagram manifest manifest_1 hosts csv fields jsonl compressed \
    parquet npy kernels; do
    log=build/fuzz/$target.log
    # pyarrow allocates what a damaged page claims, up to 2 GiB, before it reports the damage.
    if ! .venv/bin/python tests/long/fuzz.py "$target" -max_total_time="${1:-60}" -seed=1 \
        -rss_limit_mb="$([ "$target" = parquet ] && echo 8192 || echo 2048)" \
        -artifact_prefix=build/fuzz/ >"$log" 2>&1; then
        tail -n 30 "$log"
        exit 1
    fi
    echo "$target: $(grep '^Done' "$log")"
done
