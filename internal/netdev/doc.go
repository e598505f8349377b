// Package netdev is what AF_XDP and AF_PACKET share: facts about a Linux interface, and how to
// wait on a socket's ring.
package netdev
