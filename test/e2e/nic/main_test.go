// Package nic_test runs the agent on PCI NICs that QEMU emulates, behind an IOMMU and VFIO.
package nic_test

import (
	"fmt"
	"os"
	"testing"

	"github.com/sketchtap/sketchtap/test/rig"
)

var kernel = os.Getenv("SKETCHTAP_TEST_KERNEL")

func TestMain(m *testing.M) {
	if kernel == "" {
		fmt.Println("skipped: make test-nic runs these tests")
		return
	}
	rig.Main(m)
}
