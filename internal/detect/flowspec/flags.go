package flowspec

import (
	"encoding/json"
	"fmt"
	"slices"
)

// Flags are bits of a TCP header. In JSON they are a list of names.
type Flags uint8

// The flags.
const (
	FIN Flags = 1 << iota
	SYN
	RST
	PSH
	ACK
	URG
)

var flagNames = []string{"fin", "syn", "rst", "psh", "ack", "urg", "ece", "cwr"}

// TCPFlags picks the segments that have all of Set and none of Clear.
type TCPFlags struct {
	Set   Flags `json:"set"`
	Clear Flags `json:"clear"`
}

func (t TCPFlags) allow(flags Flags) bool { return flags&t.Set == t.Set && flags&t.Clear == 0 }

// MarshalJSON implements json.Marshaler.
func (f Flags) MarshalJSON() ([]byte, error) {
	names := []string{}
	for bit, name := range flagNames {
		if f>>bit&1 != 0 {
			names = append(names, name)
		}
	}
	return json.Marshal(names)
}

// UnmarshalJSON implements json.Unmarshaler.
func (f *Flags) UnmarshalJSON(data []byte) error {
	var names []string
	err := json.Unmarshal(data, &names)
	if err != nil {
		return err
	}
	*f = 0
	for _, name := range names {
		bit := slices.Index(flagNames, name)
		if bit < 0 {
			return fmt.Errorf("%.20q is not a TCP flag", name)
		}
		*f |= 1 << bit
	}
	return nil
}
