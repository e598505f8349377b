package doctor

import (
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/sketchtap/sketchtap/test/testbed"
)

const nic = "sys/bus/pci/devices/0000:3b:00.0/"

// machine is a server that is ready for everything, or for nothing.
func machine(ready bool) fstest.MapFS {
	pick := func(yes, no string) *fstest.MapFile {
		return &fstest.MapFile{Data: []byte(map[bool]string{true: yes, false: no}[ready])}
	}
	driver := pick("../../drivers/vfio-pci", "../../drivers/i40e")
	driver.Mode = fs.ModeSymlink
	files := fstest.MapFS{
		"proc/cpuinfo":     {Data: []byte("processor\t: 0\nvendor_id\t: GenuineIntel\n")},
		"proc/self/status": pick("Name:\tx\nCapEff:\t0000008000003000\n", "Name:\tx\nCapEff:\t0000000000000000\n"),
		"proc/self/limits": pick("Max locked memory   65536   unlimited  bytes\n", "Max locked memory   8388608  8388608  bytes\n"),
		"sys/kernel/mm/hugepages/hugepages-2048kB/nr_hugepages":      {Data: []byte("8\n")},
		"sys/kernel/mm/hugepages/hugepages-2048kB/free_hugepages":    {Data: []byte("8\n")},
		"sys/kernel/mm/hugepages/hugepages-1048576kB/free_hugepages": pick("1\n", "0\n"),
		nic + "class": {Data: []byte("0x020000\n")}, nic + "driver": driver,
	}
	if ready {
		files["sys/kernel/iommu_groups/0/type"] = &fstest.MapFile{}
	}
	return files
}

func examine(root fs.FS, wanted Wanted) Findings {
	e := &examination{root: root, wanted: wanted, program: "/bin/sketchtap"}
	e.checkMachine()
	return e.Findings
}

func TestEachProblemComesWithItsCommand(t *testing.T) {
	wanted := Wanted{"dpdk": {"0000:3b:00.0"}, "xdp": {"eth1"}}
	fixes := map[string]string{
		"hugepages": "echo 520 | sudo tee", "iommu": "intel_iommu=on", "driver": "--bind vfio-pci 0000:3b:00.0",
		"capabilities": "cap_bpf,cap_ipc_lock+ep /bin/sketchtap", "memlock": "prlimit --memlock",
	}
	sick, well := examine(machine(false), wanted), examine(machine(true), wanted)
	for i, finding := range sick.Findings {
		if finding.State == good || !strings.Contains(finding.Fix, fixes[finding.Check]) || well.Findings[i].State != good {
			t.Errorf("got %+v and %+v", finding, well.Findings[i])
		}
	}
	if len(sick.Findings) != len(fixes) || sick.Err() == nil || well.Err() != nil {
		t.Errorf("%d findings; errors %v and %v", len(sick.Findings), sick.Err(), well.Err())
	}
	if err := examine(machine(false), Wanted{"dpdk": {"net_pcap0"}, "pcap": {"file"}}).Err(); err != nil {
		t.Errorf("inputs that need none of it give %v", err)
	}
}

func TestAnInputGetsNoAdviceThatItHasNoUseFor(t *testing.T) {
	nvidia := machine(false)
	nvidia[nic+"driver"].Data = []byte("../../drivers/mlx5_core")
	for want, wanted := range map[string]Wanted{
		"capabilities":             {"packet": {"eth0"}},
		"capabilities memlock":     {"xdp": {"eth0"}},
		"":                         {"pcap": {"file"}, "dpdk": {"net_pcap0"}},
		"hugepages driver memlock": {"dpdk": {"0000:3b:00.0"}},
	} {
		var checks []string
		for _, finding := range examine(nvidia, wanted).Findings {
			checks = append(checks, finding.Check)
		}
		if got := strings.Join(checks, " "); got != want {
			t.Errorf("%v has the checks %q, want %q", wanted, got, want)
		}
	}
}

func TestScriptsOnAMadeUpSysfs(t *testing.T) {
	root := t.TempDir()
	testbed.Check(os.CopyFS(root, fstest.MapFS{
		"sys/devices/system/node/node1/hugepages/hugepages-2048kB/nr_hugepages": {},
		"sys/bus/pci/drivers/vfio-pci/bind":                                     {},
		nic + "class":                                                           {Data: []byte("0x020000\n")},
		nic + "net/eth1/flags":                                                  {Data: []byte("0x1003\n")},
		"sys/module/vfio/parameters/enable_unsafe_noiommu_mode":                 {Data: []byte("N\n")},
		nic + "driver/unbind":                                                   {},
	}))
	script := func(name string, args ...string) string {
		command := exec.CommandContext(t.Context(), filepath.Join(testbed.Root(), "scripts", name), args...)
		command.Env = append(os.Environ(), "SYSFS="+filepath.Join(root, "sys"))
		out, _ := command.CombinedOutput()
		return string(out)
	}
	written := func(path string) string { data, _ := os.ReadFile(filepath.Join(root, path)); return string(data) }

	if out := script("hugepages.sh", "1024"); written("sys/devices/system/node/node1/hugepages/hugepages-2048kB/nr_hugepages") != "512\n" {
		t.Errorf("hugepages.sh says %s", out)
	}
	if out := script("bind-nic.sh", "dpdk", "0000:3b:00.0"); !strings.Contains(out, "eth1 is up") || written(nic+"driver/unbind") != "" {
		t.Errorf("for a NIC in use, bind-nic.sh says %s", out)
	}
	testbed.Check(os.WriteFile(filepath.Join(root, nic, "net/eth1/flags"), []byte("0x1002\n"), 0o600))
	if out := script("bind-nic.sh", "dpdk", "0000:3b:00.0"); !strings.Contains(out, "no IOMMU group") || written(nic+"driver/unbind") != "" {
		t.Errorf("without an IOMMU, bind-nic.sh says %s", out)
	}
	testbed.Check(os.WriteFile(filepath.Join(root, "sys/module/vfio/parameters/enable_unsafe_noiommu_mode"), []byte("Y\n"), 0o600))
	out := script("bind-nic.sh", "dpdk", "0000:3b:00.0")
	if got := written(nic+"driver_override") + written(nic+"driver/unbind") + written("sys/bus/pci/drivers_probe"); got != "vfio-pci\n0000:3b:00.0\n0000:3b:00.0\n" {
		t.Errorf("bind-nic.sh wrote %q and says %s", got, out)
	}
}
