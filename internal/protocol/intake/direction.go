package intake

import (
	"net/netip"
	"time"
)

// Ingresses knows the interfaces at which devices sample what comes in. A packet that came in on one
// of them has had its chance there, so its sample from the way out would count it twice.
type Ingresses struct {
	seen map[ingress]time.Time
}

type ingress struct {
	device netip.Addr
	index  uint32 // 0 for any
}

// Note records a sample of what came in.
func (i *Ingresses) Note(device netip.Addr, index uint32, now time.Time) {
	const most = 1 << 18
	if i.seen == nil {
		i.seen = map[ingress]time.Time{}
	}
	for _, at := range [...]ingress{{device, index}, {device, 0}} {
		if _, known := i.seen[at]; known || len(i.seen) < most {
			i.seen[at] = now
		}
	}
}

// Samples reports whether the device has of late sampled at an interface, or for 0 at any.
func (i *Ingresses) Samples(device netip.Addr, index uint32, now time.Time) bool {
	const recently = 5 * time.Minute
	return now.Sub(i.seen[ingress{device, index}]) < recently
}

// Expire makes room.
func (i *Ingresses) Expire(now time.Time) {
	for at, when := range i.seen {
		if now.Sub(when) > ForgetIn {
			delete(i.seen, at)
		}
	}
}
