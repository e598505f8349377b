package switch_test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/sketchtap/sketchtap/p4"
	"github.com/sketchtap/sketchtap/report"
	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// newSwitchLab has veth pairs NAME and NAME-end, beside wire and tap.
func newSwitchLab(t *testing.T, pairs ...string) *rig.Lab {
	t.Helper()
	_, compilerErr := exec.LookPath("p4c-bm2-ss")
	_, switchErr := exec.LookPath("simple_switch")
	switch usable := compilerErr == nil && switchErr == nil && os.Geteuid() == 0; {
	case os.Getenv("SKETCHTAP_TEST_P4") == "":
		t.Skip("make test-p4 runs this")
	case !usable:
		t.Fatal("this needs root, and p4c-bm2-ss and simple_switch on the PATH")
	}
	l := rig.NewLab(t, 1)
	for _, name := range pairs {
		l.Run(fmt.Sprintf("ip link add %s up type veth peer name %[1]s-end", name))
		l.Run(fmt.Sprintf("ip link set %s-end up", name))
	}
	return l
}

var programs = struct {
	sync.Mutex
	paths map[string]string
}{paths: map[string]string{}}

// compile builds a source once for each set of definitions. A warning fails it.
func compile(t *testing.T, source string, definitions ...string) string {
	t.Helper()
	programs.Lock()
	defer programs.Unlock()
	key := source + strings.Join(definitions, " ")
	if programs.paths[key] == "" {
		path := filepath.Join(filepath.Dir(rig.Program), fmt.Sprintf("program%d.json", len(programs.paths)))
		rig.Run(t, append([]string{"p4c-bm2-ss", "--Werror", filepath.Join(testbed.Root(), source), "-o", path}, definitions...)...)
		programs.paths[key] = path
	}
	return programs.paths[key]
}

const forwardP4 = "p4/v1model/forward.p4"

// bmv2 starts a switch with interfaces on ports 0, 1, 64, 2 and 3, as far as they are given.
func bmv2(l *rig.Lab, program string, thriftPort int, interfaces ...string) *rig.Process {
	args := []string{"simple_switch", program, "--thrift-port", fmt.Sprint(thriftPort), "--device-id", fmt.Sprint(thriftPort)}
	for i, name := range interfaces {
		args = append(args, "-i", fmt.Sprintf("%d@%s", []int{0, 1, 64, 2, 3}[i], name))
	}
	p := l.Start(args...)
	rig.Eventually(l.T, "the Thrift server", func() bool {
		conn, err := l.Dial("tcp", fmt.Sprint("127.0.0.1:", thriftPort))
		return err == nil && conn.Close() == nil
	})
	return p
}

func controller(l *rig.Lab, args ...string) *rig.Process {
	l.T.Helper()
	p := l.Start(append([]string{rig.Program, "switch"}, args...)...)
	p.Await("msg=measuring")
	return p
}

// connect sets up the switch on the default Thrift port, with no sampler.
func connect(l *rig.Lab, profile report.Profile) (device *p4.Switch) {
	l.Inside(func() { device = testbed.Must(p4.Connect(p4.Options{Address: "127.0.0.1:9090", Profile: profile})) })
	return device
}

func rawSocket(l *rig.Lab, name string, protocol uint16) (fd int) {
	l.Inside(func() {
		fd = testbed.Must(unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0))
		protocol = binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, protocol))
		testbed.Check(unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: protocol, Ifindex: testbed.Must(net.InterfaceByName(name)).Index}))
	})
	return fd
}

// pass sends frames through switches, and checks that each comes out unchanged. It keeps fewer
// in flight than bmv2's queues hold.
func pass(l *rig.Lab, from, to string, frames [][]byte) {
	l.T.Helper()
	const inFlight = 12
	in, out := rawSocket(l, from, 0), rawSocket(l, to, unix.ETH_P_ALL)
	defer unix.Close(in)
	defer unix.Close(out)
	testbed.Check(unix.SetsockoptInt(out, unix.SOL_PACKET, unix.PACKET_AUXDATA, 1))
	testbed.Check(unix.SetsockoptTimeval(out, unix.SOL_SOCKET, unix.SO_RCVTIMEO, &unix.Timeval{Sec: 20}))
	buffer, control := make([]byte, 2048), make([]byte, 128)
	for sent, received := 0, 0; received < len(frames); {
		for ; sent < min(received+inFlight, len(frames)); sent++ {
			testbed.Must(unix.Write(in, frames[sent]))
		}
		n, _, _, _, err := unix.Recvmsg(out, buffer, control, 0)
		if errors.Is(err, unix.EINTR) {
			continue
		} else if err != nil {
			l.T.Fatalf("frame %d, %x, did not come out: %v", received, frames[received], err)
		}
		var extra unix.TpacketAuxdata
		testbed.Must(binary.Decode(control[unix.CmsgLen(0):], binary.NativeEndian, &extra))
		frame := buffer[:n]
		if extra.Status&unix.TP_STATUS_VLAN_VALID != 0 { // the kernel has taken the first tag out
			frame = slices.Insert(frame, 12, binary.BigEndian.AppendUint32(nil, uint32(extra.Vlan_tpid)<<16|uint32(extra.Vlan_tci))...)
		}
		if !bytes.Equal(frame, frames[received]) {
			l.T.Fatalf("frame %d went in as\n%x\nand came out as\n%x", received, frames[received], frame)
		}
		received++
	}
}
