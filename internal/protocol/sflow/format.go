// Package sflow speaks sFlow version 5, and reads versions 2 and 4 too.
package sflow

import "encoding/binary"

const (
	version = 5

	addressIPv4 = 1
	addressIPv6 = 2

	flowSample            = 1
	counterSample         = 2
	expandedFlowSample    = 3
	expandedCounterSample = 4

	// In a flow sample.
	headerRecord   = 1
	ethernetRecord = 2
	ipv4Record     = 3
	ipv6Record     = 4

	interfaceRecord = 1 // in a counter sample

	headerEthernet = 1
	headerIPv4     = 11
	headerIPv6     = 12

	fcsLength      = 4
	ethernetLength = 14
)

// MaxIndex is the largest ifIndex that the compact encodings can hold.
const MaxIndex = 1<<24 - 1

func appendWords(b []byte, words ...uint32) []byte {
	for _, word := range words {
		b = binary.BigEndian.AppendUint32(b, word)
	}
	return b
}

func padded(length int) int { return (length + 3) &^ 3 }
