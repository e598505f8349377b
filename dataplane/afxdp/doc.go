// Package afxdp takes a Linux interface's incoming frames through AF_XDP sockets, one for each
// receive queue. The host no longer sees them, so it suits mirror and tap ports.
package afxdp
