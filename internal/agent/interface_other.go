//go:build !linux

package agent

import "errors"

func (*agent) openInterface(*input, string, string) error {
	return errors.New("this input needs Linux; pipe tcpdump -w - into pcap:- instead")
}
