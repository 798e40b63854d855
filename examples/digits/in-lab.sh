#!/usr/bin/env bash
# Inside `cdcctl lab`: store the digits, and start torchrun on every worker's host.
# The arguments go to train.py.
set -euo pipefail
here=$(dirname "$0")
mapfile -t hosts < <(cut -d: -f1 "$CDCNET_PEERS") # The first is the master's.
workers=$((${#hosts[@]} - 1))
export GLOO_SOCKET_IFNAME=eth0

python "$here/store.py"
for node in $(seq "$workers"); do
    ip netns exec "node$node" torchrun --nnodes "$workers" --node-rank $((node - 1)) \
        --master-addr "${hosts[1]}" "$here/train.py" "$@" &
done
for _ in $(seq "$workers"); do
    wait -n
done
