# Says what it finds, one fact a line, then follows the test's lead.

echo "time $(date +%s%3N)"
echo "release $(uname -r)"
echo "identity $(id -u) $(id -g) $(uname -n)"
echo "workdir $(pwd -P)"
echo "environment $(tr '\n\0' '_,' </proc/$$/environ)"
echo "descriptors" $(ls /proc/self/fd) "$(ulimit -Sn) $(ulimit -Hn)"
echo "backlog $(cat /proc/sys/net/core/somaxconn)"
echo "entropy $(cat /proc/sys/kernel/random/entropy_avail)"
echo "names" $(getent hosts localhost box)
echo "writable" $(for place in / /etc /usr /tmp /run /dev/shm .; do [ -w $place ] && echo $place; done)
echo "init $(cat /proc/1/comm)" >/dev/stdout

orphan=$(sh -c 'true & echo $!')
while [ -e "/proc/$orphan" ]; do sleep 0.1; done
echo "orphan reaped"

trap 'signalled=yes' USR1
echo "waiting for a signal"
while [ -z "$signalled" ]; do sleep 0.1; done

tee copy

# It is killed with a page that it has written and not flushed, and with both outputs open.
mkfifo /tmp/mapped
python3 -ISc '
import ctypes, mmap, os, signal
file = os.open("mapped", os.O_RDWR | os.O_CREAT)
os.ftruncate(file, 5)
libc = ctypes.CDLL(None)
libc.mmap.restype = ctypes.c_void_p
page = libc.mmap(None, 5, mmap.PROT_WRITE, mmap.MAP_SHARED, file, 0)
os.close(file)
ctypes.memmove(page, b"dirty", 5)
open("/tmp/mapped", "w").close()
signal.pause()' &
cat /tmp/mapped

head -c 100000 copy >&2
exit 7
