//go:build !linux

package pcapfile

func populate([]byte) {}
