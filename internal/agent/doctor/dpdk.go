package doctor

import (
	"fmt"
	"io/fs"
	"path"
	"slices"
	"strconv"
	"strings"

	"github.com/sketchtap/sketchtap/internal/agent"
)

// nicWanted returns the DPDK kind of input unless all the wanted ports are virtual, which need
// neither hugepages nor an IOMMU.
func (e *examination) nicWanted() []string {
	if !e.noPCI && slices.ContainsFunc(e.wanted[agent.DPDKInput], func(port string) bool { return !isVirtual(port) }) {
		return []string{agent.DPDKInput}
	}
	return nil
}

func isVirtual(port string) bool { return strings.HasPrefix(port, "net_") }

const devices = "sys/bus/pci/devices/"

func (e *examination) driverOf(address string) string {
	if target, err := fs.ReadLink(e.root, devices+address+"/driver"); err == nil {
		return path.Base(target)
	}
	return "no driver"
}

// needsVFIO is false if all the wanted NICs are NVIDIA's, which stay with their kernel driver.
func (e *examination) needsVFIO() bool {
	return len(e.wanted) == 0 || slices.ContainsFunc(e.wanted[agent.DPDKInput], func(port string) bool {
		return !isVirtual(port) && !strings.HasPrefix(e.driverOf(port), "mlx")
	})
}

func (e *examination) checkHugepages() {
	const enoughMB = 128
	freeMB := 0
	sizes, _ := fs.Glob(e.root, "sys/kernel/mm/hugepages/hugepages-*kB")
	for _, directory := range sizes {
		kilobytes, _ := strconv.Atoi(strings.TrimSuffix(strings.TrimPrefix(path.Base(directory), "hugepages-"), "kB"))
		free, _ := strconv.Atoi(e.read(directory + "/free_hugepages"))
		freeMB += free * kilobytes / 1024
	}
	if freeMB >= enoughMB {
		e.pass("hugepages", fmt.Sprintf("%d MB free", freeMB))
		return
	}
	total, _ := strconv.Atoi(e.read("sys/kernel/mm/hugepages/hugepages-2048kB/nr_hugepages"))
	e.lack("hugepages", fmt.Sprintf("%d MB free; DPDK on a NIC needs about %d", freeMB, enoughMB),
		fmt.Sprintf("echo %d | sudo tee /sys/kernel/mm/hugepages/hugepages-2048kB/nr_hugepages", total+512), e.nicWanted()...)
}

func (e *examination) checkIOMMU() {
	groups, _ := fs.ReadDir(e.root, "sys/kernel/iommu_groups")
	switch {
	case len(groups) > 0:
		e.pass("iommu", fmt.Sprintf("%d groups", len(groups)))
	case e.read("sys/module/vfio/parameters/enable_unsafe_noiommu_mode") == "Y":
		e.pass("iommu", "none, and VFIO is set to do without")
	default:
		argument := "iommu=pt"
		if e.field("proc/cpuinfo", "vendor_id\t") == "GenuineIntel" {
			argument = "intel_iommu=on iommu=pt"
		}
		// Only a warning: UIO works without one.
		e.lack("iommu", "none is active, and vfio-pci needs one; it must be on in the firmware too", fmt.Sprintf(
			`echo 'GRUB_CMDLINE_LINUX="$GRUB_CMDLINE_LINUX %s"' | sudo tee /etc/default/grub.d/iommu.cfg && sudo update-grub`, argument))
	}
}

// dpdkDrivers are those that DPDK can take a NIC from. NVIDIA's stay with their kernel driver.
var dpdkDrivers = []string{"vfio-pci", "uio_pci_generic", "igb_uio", "mlx5_core", "mlx4_core"}

func (e *examination) checkDrivers() {
	const networkClass = "0x02"
	bind := func(address string) string {
		return "sudo modprobe vfio-pci && sudo dpdk-devbind.py --bind vfio-pci " + address
	}
	drivers := map[string]string{}
	var ready, others []string
	entries, _ := fs.ReadDir(e.root, strings.TrimSuffix(devices, "/"))
	for _, entry := range entries {
		address := entry.Name()
		if !strings.HasPrefix(e.read(devices+address+"/class"), networkClass) {
			continue
		}
		drivers[address] = e.driverOf(address)
		if described := address + " (" + drivers[address] + ")"; slices.Contains(dpdkDrivers, drivers[address]) {
			ready = append(ready, described)
		} else {
			others = append(others, described)
		}
	}

	for _, port := range e.wanted[agent.DPDKInput] {
		if driver, known := drivers[port]; known && !slices.Contains(dpdkDrivers, driver) {
			e.lack("driver", port+" has "+driver, bind(port), agent.DPDKInput)
			return
		} else if !known && strings.Contains(port, ":") {
			e.lack("driver", "no PCI NIC has the address "+port, "dpdk-devbind.py --status-dev net", agent.DPDKInput)
			return
		}
	}
	switch {
	case len(ready) > 0:
		e.pass("driver", "DPDK can use "+strings.Join(ready, ", "))
	case len(others) > 0:
		// No address is filled in, because binding the host's own NIC would cut it off.
		e.lack("driver", "no NIC is bound for DPDK: "+strings.Join(others, ", "), bind("ADDRESS"), e.nicWanted()...)
	default:
		e.lack("driver", "there is no PCI NIC, so DPDK has only virtual ports", "", e.nicWanted()...)
	}
}
