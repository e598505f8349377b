// Package accuracy_test tests the answers against the truth: eval, and the traffic of real kernels.
package accuracy_test

import (
	"testing"

	"github.com/sketchtap/sketchtap/test/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }
