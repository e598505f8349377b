package intake

import (
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// SocketDrops is how many datagrams the kernel had no room for.
func (r *Receiver) SocketDrops() uint64 {
	conn, ofKernel := r.conn.(syscall.Conn)
	if !ofKernel {
		return 0
	}
	var info [unix.SK_MEMINFO_VARS]uint32
	if raw, err := conn.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { // a closed socket counts none
			size := uint32(unsafe.Sizeof(info))
			_, _, _ = unix.Syscall6(unix.SYS_GETSOCKOPT, fd, unix.SOL_SOCKET, unix.SO_MEMINFO, uintptr(unsafe.Pointer(&info)), uintptr(unsafe.Pointer(&size)), 0)
		})
	}
	return uint64(info[unix.SK_MEMINFO_DROPS])
}
