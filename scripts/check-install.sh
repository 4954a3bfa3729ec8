#!/usr/bin/env bash
# Installs the committed project as users would, from a tarball and from a git URL, and runs the main job in each.
# Further arguments go to `trencadis fit`.
set -euo pipefail
project=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

git clone -q "$project" "$scratch/clone"
tarball=$(cd "$scratch/clone" && npm pack --silent --pack-destination "$scratch" | tail -n 1)

for source in "$scratch/$tarball" "git+file://$project"; do
  cd "$(mktemp -d -p "$scratch")"
  echo '{ "private": true }' >package.json
  npm install --no-audit --no-fund --omit=optional --allow-git=all "$source"
  TRENCADIS_ENGINE=native npx trencadis fit node_modules/trencadis/recipes/moby-dick.yaml "$@"
done
