// Package exports_test tests sFlow and IPFIX against independent decoders.
package exports_test

import (
	"testing"

	"github.com/sketchtap/sketchtap/test/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }
