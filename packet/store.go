package packet

import "unsafe"

// The packet path may run outside Go's runtime, where there is no write barrier to call (see
// internal/base/native). These stores have none. They need none either: their targets are on the
// stack, and the burst keeps the frames alive.

func storeBytes(to *[]byte, b []byte) {
	words := (*[3]uintptr)(unsafe.Pointer(to))
	words[0], words[1], words[2] = uintptr(unsafe.Pointer(unsafe.SliceData(b))), uintptr(len(b)), uintptr(cap(b))
}

func (p *ipPacket) become(other *ipPacket) {
	type words = [unsafe.Sizeof(ipPacket{}) / unsafe.Sizeof(uintptr(0))]uintptr
	*(*words)(unsafe.Pointer(p)) = *(*words)(unsafe.Pointer(other))
}
