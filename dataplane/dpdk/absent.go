//go:build !dpdk

package dpdk

import (
	"errors"
	"io"
)

// Version is that of the DPDK library, or empty in a build without it.
func Version() string { return "" }

// Open fails, because this build has no DPDK.
func Open(options Options) ([]Port, io.Closer, error) {
	if err := options.check(); err != nil {
		return nil, nil, err
	}
	return nil, nil, errors.New("this build has no DPDK: install libdpdk-dev and pkg-config, then run make build")
}
