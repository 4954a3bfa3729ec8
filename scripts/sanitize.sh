#!/usr/bin/env bash
# Runs the kernel tests, or the given ones, on an addon built with AddressSanitizer and UBSan. Needs GCC on Linux.
set -euo pipefail
cd "$(dirname "$0")/.."
export TRENCADIS_CXXFLAGS="-O1 -fsanitize=address,undefined -fno-sanitize-recover=all"
node scripts/ready.js
# tfjs-node's own binding frees an array with the wrong delete, which would stop its test.
LD_PRELOAD=$(${CXX:-c++} -print-file-name=libasan.so) ASAN_OPTIONS=detect_leaks=0:allocator_may_return_null=1 \
  npx vitest run --exclude '**/{runtime,tfjs-node}.test.js' "${@:-test/backend}"
