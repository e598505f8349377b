package accuracy_test

import (
	"crypto/rand"
	"io"
	"net"
	"strings"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/sketchtap/sketchtap/test/testbed"
)

const (
	uploadPort, downloadPort, shortPort, datagramPort = "5001", "5002", "5003", "5004"

	// The traffic is bounded by these.
	steps, step = 400, 5 * time.Millisecond
	chunk       = 20_000 // bytes of each transfer in each step
)

func (n *network) listen(port string, serve func(net.Conn)) {
	for _, network := range []string{"tcp4", "tcp6"} {
		var l net.Listener
		n.server.Inside(func() { l = testbed.Must(new(net.ListenConfig).Listen(n.t.Context(), network, ":"+port)) })
		n.t.Cleanup(func() { _ = l.Close() })
		go func() {
			for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
				go func() {
					defer conn.Close()
					serve(conn)
				}()
			}
		}()
	}
}

func (n *network) dial(network, host, port string) net.Conn {
	address := host
	if port != "" {
		address = net.JoinHostPort(host, port)
	}
	conn := testbed.Must(n.client.Dial(network, address))
	testbed.Check(conn.SetDeadline(time.Now().Add(time.Minute)))
	return conn
}

func paced(each func(i int)) {
	started := time.Now()
	for i := range steps {
		time.Sleep(time.Until(started.Add(time.Duration(i) * step)))
		each(i)
	}
}

func noise(length int) []byte {
	b := make([]byte, length)
	testbed.Must(rand.Read(b))
	return b
}

func transfer(to io.Writer) { paced(func(int) { testbed.Must(to.Write(noise(chunk))) }) }

// ping sends echo requests; the kernel answers them.
func (n *network) ping(host string) {
	network, request := "ip4:icmp", byte(8)
	if strings.Contains(host, ":") {
		network, request = "ip6:ipv6-icmp", 128
	}
	conn := n.dial(network, host, "")
	defer conn.Close()
	paced(func(i int) {
		message, sum := append([]byte{request, 0, 0, 0, 0, 1, byte(i >> 8), byte(i)}, noise(56)...), 0
		for j := 0; j < len(message); j += 2 {
			sum += int(message[j])<<8 | int(message[j+1])
		}
		sum = sum>>16 + sum&0xFFFF
		sum = ^(sum>>16 + sum)
		message[2], message[3] = byte(sum>>8), byte(sum)
		testbed.Must(conn.Write(message))
	})
}

// datagrams sends one of each step. Routers may fragment them.
func (n *network) datagrams(host string, payload func() []byte) {
	conn := n.dial("udp", host, datagramPort)
	defer conn.Close()
	raw, _ := conn.(syscall.Conn)
	testbed.Check(testbed.Must(raw.SyscallConn()).Control(func(fd uintptr) {
		_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_IP, unix.IP_MTU_DISCOVER, unix.IP_PMTUDISC_DONT) // for IPv4
	}))
	paced(func(int) { _, _ = conn.Write(payload()) }) // news of a smaller MTU comes as an error
}

// run has the kernels carry bulk TCP both ways, short connections, UDP and ping, over IPv4 and IPv6,
// for two seconds. Then it ends the captures.
func (n *network) run() {
	n.listen(uploadPort, func(conn net.Conn) { _, _ = io.Copy(io.Discard, conn) })
	n.listen(downloadPort, func(conn net.Conn) { transfer(conn) })
	n.listen(shortPort, func(conn net.Conn) {
		if _, err := io.ReadFull(conn, make([]byte, 200)); err == nil {
			_, _ = conn.Write(noise(4000))
		}
	})
	for _, network := range []string{"udp4", "udp6"} {
		n.server.Inside(func() {
			conn := testbed.Must(new(net.ListenConfig).ListenPacket(n.t.Context(), network, ":"+datagramPort))
			n.t.Cleanup(func() { _ = conn.Close() })
		})
	}

	var clients sync.WaitGroup
	drain := func(conn net.Conn) {
		defer conn.Close()
		testbed.Must(io.Copy(io.Discard, conn))
	}
	short := func(host string) {
		conn := n.dial("tcp", host, shortPort)
		testbed.Must(conn.Write(noise(200)))
		drain(conn)
	}
	for _, host := range []string{server4, server6} {
		short(host) // so that neighbours are known
	}
	for _, host := range []string{server4, server6} {
		for range 2 {
			clients.Go(func() { drain(n.dial("tcp", host, downloadPort)) })
			clients.Go(func() {
				conn, _ := n.dial("tcp", host, uploadPort).(*net.TCPConn)
				transfer(conn)
				testbed.Check(conn.CloseWrite())
				drain(conn)
			})
		}
		clients.Go(func() {
			paced(func(i int) {
				if i%8 == 0 {
					short(host)
				}
			})
		})
		for _, length := range []int{200, 200, 900, 1400, 1400, 1400} {
			clients.Go(func() { n.datagrams(host, func() []byte { return noise(length) }) })
		}
		hello := noise(24) // as BFD sends: over IPv6 its packets are all the same
		clients.Go(func() { n.datagrams(host, func() []byte { return hello }) })
		clients.Go(func() { n.ping(host) })
	}
	clients.Wait()

	time.Sleep(1200 * time.Millisecond) // tcpdump gets its last frames after a second
	for _, p := range n.captures {
		if p.Stop().Result(); !strings.Contains(p.Log.String(), "\n0 packets dropped by kernel") {
			n.t.Fatal("a capture is not whole:", p.Log.String())
		}
	}
}
