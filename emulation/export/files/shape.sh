shape() { # interface, rate or "unshaped", packets in the queue, and optionally netem's options
    until ip link show dev "$1" >/dev/null 2>&1; do sleep 0.2; done
    # Without this limit, one queued packet could be forty.
    [ "${offloads:-}" = on ] || ip link set dev "$1" gso_max_segs 1
    tc qdisc delete dev "$1" root 2>/dev/null || true
    if [ "$2" = unshaped ]; then
        [ -z "${4:-}" ] || tc qdisc add dev "$1" root netem $4 limit 1000000 ||
            echo "WARNING $1 runs without its $4: load sch_netem on the host" >&2
        return
    fi
    tc qdisc add dev "$1" root handle 5: htb default 1
    tc class add dev "$1" parent 5: classid 5:1 htb rate "$2" quantum 1514
    above=5:1
    if [ -n "${4:-}" ]; then
        # The queue goes below netem, so that packets in flight take no room in it.
        if tc qdisc add dev "$1" parent 5:1 handle 9: netem $4 limit 1000000; then
            above=9:1
        else
            echo "WARNING $1 runs without its $4: load sch_netem on the host" >&2
        fi
    fi
    tc qdisc add dev "$1" parent $above handle 10: pfifo limit "$3"
}
