package main

import (
	"cmp"
	"runtime"
	"runtime/debug"

	"github.com/spf13/cobra"

	"github.com/sketchtap/sketchtap/dataplane/dpdk"
	"github.com/sketchtap/sketchtap/internal/base/simd"
	"github.com/sketchtap/sketchtap/internal/query/render"
	"github.com/sketchtap/sketchtap/report"
)

// release is set by the linker.
var release string

type buildInfo struct {
	Version string `json:"version"`
	Go      string `json:"go"`
	DPDK    string `json:"dpdk"`
	Vector  string `json:"vector"`
	Format  int    `json:"report_format"`
}

func version() buildInfo {
	levels := simd.Supported()
	info := buildInfo{
		Version: release, Go: runtime.Version(), DPDK: cmp.Or(dpdk.Version(), "none"),
		Vector: levels[len(levels)-1].String(), Format: report.Version,
	}
	if build, ok := debug.ReadBuildInfo(); ok {
		info.Version = cmp.Or(release, build.Main.Version)
	}
	return info
}

func (b buildInfo) Tables() []render.Table {
	t := render.Table{Columns: []string{"version", "go", "dpdk", "vector", "report_format"}}
	t.Add(render.Text(b.Version), render.Text(b.Go), render.Text(b.DPDK), render.Text(b.Vector), render.Code(b.Format))
	return []render.Table{t}
}

func versionCommand() *cobra.Command {
	command := &cobra.Command{Use: "version", Short: "Print the version, and what this build and CPU can do", Args: cobra.NoArgs}
	format := formatFlag(command.Flags())
	command.RunE = func(command *cobra.Command, _ []string) error {
		return failed(render.Write(command.OutOrStdout(), *format, version()))
	}
	return command
}
