// Package inputs_test tests capture files and live ports.
package inputs_test

import (
	"testing"

	"github.com/sketchtap/sketchtap/test/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }
