#!/usr/bin/env bash
# Runs a command as NODES processes of MPICH, on a switch whose ports the kernel limits to RATE.
# It needs Linux with user namespaces, and iproute2. All that it sets up ends with the command.
#
#     experiments/shaped_network.sh 4 50mbit qtdsgd live --algorithm=dsgd --topology=ring
set -euo pipefail
PATH="$PATH:/usr/sbin:/sbin"

if [ "${1:-}" != --inside ]; then
  exec unshare --map-root-user --net --mount --pid --mount-proc --kill-child \
    bash "$0" --inside "${@:?Give the number of nodes, a rate such as 50mbit, and a command.}"
fi
nodes=$2 rate=$3
shift 3

# An idle port saves up this many bytes, and sends them at once. More would hide short messages.
limited() { "${@:2}" qdisc add dev "$1" root tbf rate "$rate" burst 3200 limit 4mb; }

mount -t tmpfs namespaces /run
ip link set lo up
ip link add hub up type bridge
for rank in $(seq 0 $((nodes - 1))); do
  ip netns add "rank$rank"
  ip link add "to$rank" up master hub type veth peer name wire netns "rank$rank"
  ip -netns "rank$rank" -batch - <<< "address add 192.0.2.$((rank + 1))/24 dev wire
    link set wire up
    link set lo up"
  # Kernels differ in their default, and BBR leaves a sixth of the rate unused on long messages.
  ip netns exec "rank$rank" sh -c 'echo reno > /proc/sys/net/ipv4/tcp_congestion_control'
  limited "to$rank" tc
  limited wire tc -netns "rank$rank"
done

# MPICH must take TCP, and not the memory that the processes share.
MPIR_CVAR_NOLOCAL=1 MPIR_CVAR_CH4_NETMOD=ofi FI_PROVIDER=tcp FI_TCP_IFACE=wire \
  mpiexec -localhost 127.0.0.1 -n "$nodes" bash -c 'exec ip netns exec "rank$PMI_RANK" "$@"' bash "$@"
