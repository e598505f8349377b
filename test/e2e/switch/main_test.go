// Package switch_test tests the P4 programs and their controllers.
package switch_test

import (
	"testing"

	"github.com/sketchtap/sketchtap/test/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }
