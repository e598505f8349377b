// Package attacks_test tests detection and its actions, on live traffic in network namespaces.
package attacks_test

import (
	"testing"

	"github.com/sketchtap/sketchtap/test/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }
