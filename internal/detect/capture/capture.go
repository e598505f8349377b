// Package capture keeps a bounded sample of the headers of each attack, and writes it as pcapng.
package capture

import (
	"encoding/json"
	"errors"
	"slices"
)

// The bounds of one detector's capture of one attack.
const (
	MaxFrames = 500
	// MaxBytes is of a frame, with room for the Ethernet header that one of another link gets.
	MaxBytes = sampledBytes + ethernetBytes

	sampledBytes  = 128
	ethernetBytes = 14
	maxTapName    = 256
)

// Capture is what agents send and collectors store.
type Capture struct {
	Taps   []string `json:"taps"`
	Frames []Frame  `json:"frames"`
}

// Frame is the start of an Ethernet frame.
type Frame struct {
	At     int64  `json:"at"`     // Unix nanoseconds
	Tap    int    `json:"tap"`    // in Capture.Taps
	Length uint32 `json:"length"` // on the wire
	Bytes  []byte `json:"bytes"`
}

// Marshal encodes a capture.
func (c *Capture) Marshal() []byte {
	data, _ := json.Marshal(c) // whole numbers and text cannot fail
	return data
}

// Unmarshal refuses a capture that is beyond the bounds, or that readers of pcapng would refuse.
func Unmarshal(data []byte) (c Capture, err error) {
	err = json.Unmarshal(data, &c)
	if err != nil {
		return c, err
	}
	isWrong := func(f Frame) bool {
		return f.At < 0 || f.Tap < 0 || f.Tap >= len(c.Taps) || len(f.Bytes) > MaxBytes || uint32(len(f.Bytes)) > f.Length
	}
	isLong := func(name string) bool { return len(name) > maxTapName }
	if len(c.Frames) == 0 || max(len(c.Frames), len(c.Taps)) > MaxFrames || slices.ContainsFunc(c.Frames, isWrong) || slices.ContainsFunc(c.Taps, isLong) {
		return c, errors.New("a capture is empty or too large, or has an impossible frame")
	}
	return c, nil
}
