// Package faults_test tests crashes, partitions, full disks, wrong clocks, limits and load.
package faults_test

import (
	"testing"

	"github.com/sketchtap/sketchtap/test/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }
