#!/bin/sh
# Trains across two network namespaces over Open MPI's TCP transport, and compares with one process.
# Run it as root on Linux, after npm run build: sh bench/two-hosts.sh
# The namespaces are joined only to each other, and are removed at the end. The machine's own network is not touched.
set -eu

for tool in ip unshare mpirun node timeout; do
  command -v "$tool" >/dev/null || { echo "$tool is needed: apt install iproute2 util-linux openmpi-bin" >&2; exit 2; }
done
program="$(cd "$(dirname "$0")" && pwd)/two-hosts-fit.js"
prefix="trencadis-$$"
scratch=$(mktemp -d)
made=""

clean_up() {
  for namespace in $made; do
    ip netns pids "$namespace" | xargs -r kill -KILL 2>/dev/null || true
    ip netns delete "$namespace"
  done
  rm -rf "$scratch"
}
trap clean_up EXIT
trap 'exit 130' INT TERM

# The addresses are from a range that is reserved for benchmarks.
for host in 1 2; do
  ip netns add "$prefix-$host" || { echo "Network namespaces cannot be made here. Run this as root." >&2; exit 2; }
  made="$made $prefix-$host"
done
ip -n "$prefix-1" link add wire type veth peer name wire netns "$prefix-2"
for host in 1 2; do
  ip -n "$prefix-$host" address add "198.18.0.$host/24" dev wire
  ip -n "$prefix-$host" link set wire up
  ip -n "$prefix-$host" link set lo up
done

# mpirun calls this in place of ssh. With a host name of its own, the second namespace counts as another machine.
cat >"$scratch/enter" <<SCRIPT
#!/bin/sh
shift
exec ip netns exec "$prefix-2" unshare --uts sh -c "hostname second; \$*"
SCRIPT
chmod +x "$scratch/enter"

export TRENCADIS_NUM_THREADS=1 TMPDIR="$scratch"
timeout 120 node "$program" "$scratch/reference.json"
timeout -k 5 240 ip netns exec "$prefix-1" mpirun --allow-run-as-root --host 198.18.0.1,198.18.0.2 -n 2 --bind-to none \
  --mca plm_rsh_agent "$scratch/enter" --mca pml ob1 --mca btl tcp,self --mca btl_tcp_if_include wire \
  -x TRENCADIS_NUM_THREADS "$(command -v node)" "$program" "$scratch/reference.json"
echo "The wire carried $(ip netns exec "$prefix-1" cat /sys/class/net/wire/statistics/tx_bytes) bytes from the first host."
