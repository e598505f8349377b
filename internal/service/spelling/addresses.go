package spelling

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"strings"
)

// Address reads an IP address, which may be in brackets.
func Address(text string) (netip.Addr, error) {
	address, err := netip.ParseAddr(strings.TrimSuffix(strings.TrimPrefix(strings.TrimSpace(text), "["), "]"))
	if err != nil {
		return address, errors.New("an IP address such as 192.0.2.1 or 2001:db8::1")
	}
	return address.Unmap().WithZone(""), nil
}

// Prefix reads an address, or one with a length or a mask behind a slash.
func Prefix(text string) (netip.Prefix, error) {
	host, length, hasLength := strings.Cut(strings.TrimSuffix(strings.TrimSpace(text), "]"), "/")
	address, err := Address(host)
	bits := address.BitLen()
	if mask, maskErr := netip.ParseAddr(length); maskErr == nil && mask.BitLen() == bits {
		ones, size := net.IPMask(mask.AsSlice()).Size()
		if bits = ones; size == 0 {
			bits = -1
		}
	} else if hasLength && err == nil {
		if bits, err = strconv.Atoi(length); address.Is4() && strings.Contains(host, ":") {
			bits -= 96
		}
	}
	if prefix := netip.PrefixFrom(address, bits); err == nil && prefix.IsValid() {
		return prefix.Masked(), nil
	}
	return netip.Prefix{}, errors.New("an IP address or prefix, such as 192.0.2.1 or 2001:db8::/32")
}

// HostPort completes HOST, [IPv6] or PORT to HOST:PORT. A port alone is on loopback, and no host before
// the colon stands for every address.
func HostPort(text string, usualPort int) (string, error) {
	text = strings.TrimSpace(text)
	host, port, err := net.SplitHostPort(text)
	if _, addressErr := Address(text); addressErr == nil || !strings.Contains(text, ":") {
		host, port, err = strings.Trim(text, "[]"), strconv.Itoa(usualPort), nil
		if strings.Trim(text, "0123456789") == "" {
			host, port = "127.0.0.1", text
		}
	}
	number, ok := Port(port)
	if err != nil || !ok || strings.ContainsAny(host, "/ []@") {
		return "", fmt.Errorf("HOST or HOST:PORT, such as 192.0.2.1:%d or [2001:db8::1]:%[1]d", usualPort)
	}
	return net.JoinHostPort(host, strconv.Itoa(number)), nil
}
