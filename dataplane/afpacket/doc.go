// Package afpacket receives copies of a Linux interface's frames, in both directions, through
// TPACKET_V3 rings. The host keeps its traffic.
package afpacket
