#!/bin/busybox sh
# shellcheck shell=dash disable=SC2154 # The kernel's command line sets $relay and $port.
# The init of every guest lane. If a step fails, QEMU ends.

set -e
# A panic would push the reason off the console's last lines.
trap '/bin/busybox reboot -f' EXIT
/bin/busybox --install -s /bin
export PATH=/bin
mkdir -p /proc /dev
mount -t proc proc /proc
mount -t devtmpfs dev /dev
for module in /modules/*; do insmod "$module"; done
echo reno >/proc/sys/net/ipv4/tcp_congestion_control
ip link set lo up

/app app "$port" &
case $relay in
ringway)
    /ringway-agent --transport vsock &
    ;;
socat)
    # The host gets the same 32 MiB of credit as from Ringway's agent: the limit is set, and then the size.
    credit=setsockopt-listen=40:2:x0000000200000000,setsockopt-listen=40:0:x0000000200000000
    # Newer Linux splits a larger packet among several descriptors, and the device then drops it.
    case $(uname -r) in 6.1.*) block=262144 ;; *) block=32000 ;; esac
    socat -b"$block" -t10 "VSOCK-LISTEN:$port,fork,$credit" "TCP4:127.0.0.1:$port,nodelay" &
    ;;
none)
    # The app listens on loopback alone, so the card must take packets for that address.
    echo 1 >/proc/sys/net/ipv4/conf/all/route_localnet
    ip address add 10.0.2.15/24 dev eth0
    ip link set eth0 up
    ;;
esac
echo "The guest is up"
wait
