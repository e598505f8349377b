// Package collector_test tests the collector: merging, queries, the page and access.
package collector_test

import (
	"testing"

	"github.com/sketchtap/sketchtap/test/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }
