// Package doctor checks whether a machine is ready for each kind of input. It leaves nothing changed.
package doctor

import (
	"fmt"
	"io/fs"
	"os"
	"strings"

	"github.com/sketchtap/sketchtap/dataplane/dpdk"
	"github.com/sketchtap/sketchtap/internal/agent"
	"github.com/sketchtap/sketchtap/internal/base/simd"
	"github.com/sketchtap/sketchtap/internal/query/render"
)

// Wanted lists, for each kind of input, the ports or interfaces that the user means to use.
type Wanted map[string][]string

// The states of a finding.
const (
	good    = "ok"
	warning = "warn"
	failure = "fail"
)

// Finding is the outcome of one check.
type Finding struct {
	Check  string `json:"check"`
	State  string `json:"state"`
	Detail string `json:"detail"`
	Fix    string `json:"fix,omitempty"`
}

// Findings implements render.Tabular.
type Findings struct {
	Findings []Finding `json:"findings"`
}

// Tables puts the commands in a table of their own, where they are easy to copy.
func (f Findings) Tables() []render.Table {
	checks := render.Table{Name: "checks", Columns: []string{"check", "state", "detail"}}
	fixes := render.Table{Name: "fixes", Columns: []string{"check", "command"}}
	for _, finding := range f.Findings {
		checks.Add(render.Text(finding.Check), render.Text(finding.State), render.Text(finding.Detail))
		if finding.Fix != "" {
			fixes.Add(render.Text(finding.Check), render.Text(finding.Fix))
		}
	}
	if len(fixes.Rows) == 0 {
		return []render.Table{checks}
	}
	return []render.Table{checks, fixes}
}

// Err names the checks that failed.
func (f Findings) Err() error {
	var failed []string
	for _, finding := range f.Findings {
		if finding.State == failure {
			failed = append(failed, finding.Check)
		}
	}
	if len(failed) == 0 {
		return nil
	}
	return fmt.Errorf("not ready: %s", strings.Join(failed, ", "))
}

type examination struct {
	Findings
	root    fs.FS // holds proc and sys
	wanted  Wanted
	noPCI   bool // the EAL is told to find virtual ports only
	program string
}

// Examine checks what the wanted inputs need, or everything if none is named.
func Examine(wanted Wanted, ports dpdk.Options) Findings {
	e := &examination{root: os.DirFS("/"), wanted: wanted, noPCI: strings.Contains(ports.EAL, "--no-pci"), program: "sketchtap"}
	if path, err := os.Executable(); err == nil {
		e.program = path
	}
	e.checkCPU()
	switch version := dpdk.Version(); {
	case !e.concerns(agent.DPDKInput):
	case version != "":
		e.pass("dpdk", "built with DPDK "+version)
	default:
		e.lack("dpdk", "this build has no DPDK", "sudo apt-get install libdpdk-dev pkg-config && make build", agent.DPDKInput)
	}
	e.checkMachine()
	e.checkKernel()
	if len(ports.Ports) > 0 && e.Err() == nil {
		e.checkPorts(ports)
	}
	return e.Findings
}

// checkMachine is the part that only reads files.
func (e *examination) checkMachine() {
	if len(e.wanted) == 0 || e.nicWanted() != nil {
		e.checkHugepages()
		if e.needsVFIO() {
			e.checkIOMMU()
		}
		e.checkDrivers()
	}
	if e.concerns(agent.XDPInput) || e.concerns(agent.PacketInput) {
		e.checkCapabilities()
	}
	if e.concerns(agent.XDPInput) || e.nicWanted() != nil {
		e.checkMemlock()
	}
}

func (e *examination) concerns(kind string) bool {
	return len(e.wanted) == 0 || len(e.wanted[kind]) > 0
}

func (e *examination) pass(check, detail string) {
	e.Findings.Findings = append(e.Findings.Findings, Finding{Check: check, State: good, Detail: detail})
}

// lack is a failure if one of the kinds of input that it stops is wanted, and otherwise a warning.
func (e *examination) lack(check, detail, fix string, stops ...string) {
	state := warning
	for _, kind := range stops {
		if len(e.wanted[kind]) > 0 {
			state = failure
		}
	}
	e.Findings.Findings = append(e.Findings.Findings, Finding{check, state, detail, fix})
}

func (e *examination) checkCPU() {
	if best, _ := simd.Choose("auto"); best != simd.Portable {
		e.pass("cpu", "the packet path uses "+best.String())
		return
	}
	e.lack("cpu", "no AVX2, so the packet path is the portable one; a virtual machine may need its CPU model set to host", "")
}

// read returns a small file, trimmed, or nothing.
func (e *examination) read(path string) string {
	data, _ := fs.ReadFile(e.root, path)
	return strings.TrimSpace(string(data))
}

// field returns the first word behind "name:" in a file such as proc/meminfo.
func (e *examination) field(path, name string) string {
	_, rest, _ := strings.Cut("\n"+e.read(path), "\n"+name+":")
	return append(strings.Fields(rest), "")[0]
}
