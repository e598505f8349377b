package agent

import (
	"errors"
	"fmt"
	"net"
	"os"
	"regexp"
	"slices"
	"strings"
)

// The kinds of input.
const (
	DPDKInput   = "dpdk"
	XDPInput    = "xdp"
	PacketInput = "packet"
	FileInput   = "pcap"
)

// InputForms lists what --input takes.
const InputForms = "dpdk:PORT, xdp:IFACE, packet:IFACE or pcap:FILE"

var (
	pciAddress  = regexp.MustCompile(`^(?i)([0-9a-f]{4}:)?[0-9a-f]{2}:[0-9a-f]{2}\.[0-7]$`)
	captureName = regexp.MustCompile(`(?i)/|^-$|\.(p?cap|erf|dmp|gz|zst|xz|bz2|lz4)`)
)

// CompleteInput adds the kind to an input that lacks it. An interface gets packet:, which takes
// nothing away from the host.
func CompleteInput(input string) (string, error) {
	kind, target, _ := strings.Cut(input, ":")
	if pciAddress.MatchString(input) {
		kind, target = DPDKInput, input
	}
	if kind = strings.ToLower(kind); kind == DPDKInput && pciAddress.MatchString(target) {
		target = strings.ToLower(("0000:" + target)[len(target)+len("0000:")-len("0000:00:00.0"):])
	}
	if _, _, err := SplitInput(kind + ":" + target); err == nil {
		return kind + ":" + target, nil
	}
	_, interfaceErr := net.InterfaceByName(input)
	_, fileErr := os.Stat(input)
	switch {
	case interfaceErr == nil && fileErr == nil:
		return "", fmt.Errorf("one thing, but an interface and a file: write packet:%s or pcap:%[1]s", input)
	case interfaceErr == nil:
		return PacketInput + ":" + input, nil
	case fileErr == nil || captureName.MatchString(input):
		return FileInput + ":" + input, nil
	}
	return "", errors.New("an interface or a file here, nor " + InputForms)
}

// SplitInput takes apart the value of --input.
func SplitInput(input string) (kind, target string, err error) {
	kind, target, _ = strings.Cut(input, ":")
	if target == "" || !slices.Contains([]string{DPDKInput, XDPInput, PacketInput, FileInput}, kind) {
		return "", "", fmt.Errorf("--input %q is not %s", input, InputForms)
	}
	return kind, target, nil
}
