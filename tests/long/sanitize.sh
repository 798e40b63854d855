#!/usr/bin/env bash
# The kernels' tests, on a build with AddressSanitizer. Run `make test` first.
set -euo pipefail
cd "$(dirname "$0")/../.."
root=$PWD
.venv/bin/pip install --quiet cython 'setuptools>=77'
CFLAGS='-fsanitize=address -fno-omit-frame-pointer' LDFLAGS=-fsanitize=address \
    .venv/bin/python setup.py --quiet build --force --build-lib build/asan --build-temp build/asan-objects
cd build/asan
# Python's own allocator would hide small overruns, and it leaks by design at exit.
export PYTHONMALLOC=malloc ASAN_OPTIONS=detect_leaks=0:allocator_may_return_null=1 PYTHONPATH=$PWD
LD_PRELOAD="$(cc -print-file-name=libasan.so) $(cc -print-file-name=libstdc++.so)"
export LD_PRELOAD
"$root/.venv/bin/python" -c 'import cdcnet._xor as kernel; assert "/asan/" in kernel.__file__'
"$root/.venv/bin/python" -m pytest -q -s "$root"/tests/test_{kernels,keys,part_rule,parsers,multicast_protocol}.py
