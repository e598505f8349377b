package release_test

import (
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/sketchtap/sketchtap/test/rig"
)

var (
	commandList = regexp.MustCompile(`(?s)Available Commands:\n(.*?)\n\n`)
	flagLine    = regexp.MustCompile(`(?m)^  (?:(-\w), |    )(--\S+)( \S)?`)
)

// subcommands lists those that a command's help names.
func subcommands(help string) (names []string) {
	if list := commandList.FindStringSubmatch(help); list != nil {
		for line := range strings.Lines(list[1]) {
			names = append(names, strings.Fields(line)[0])
		}
	}
	return names
}

// commandsAndFlags also covers the keys of --config, which are the flags' names.
func commandsAndFlags(t *testing.T, r release) surface {
	found, program := surface{}, r.program(t)
	var visit func(command ...string)
	visit = func(command ...string) {
		help, name := rig.Run(t, slices.Concat([]string{program}, command, []string{"--help"})...), strings.Join(command, " ")
		found["the command "+name] = true
		for _, flag := range flagLine.FindAllStringSubmatch(help, -1) {
			kind := map[bool]string{true: "switch", false: "flag"}[flag[3] == ""]
			found["the "+kind+" "+name+" "+flag[2]] = true
			if flag[1] != "" {
				found["the "+kind+" "+name+" "+flag[1]] = true
			}
		}
		for _, sub := range subcommands(help) {
			visit(append(slices.Clip(command), sub)...)
		}
	}
	visit()
	visit("man") // hidden
	return found
}

func TestCommandsAndFlagsAreKept(t *testing.T) {
	t.Parallel()
	expectKept(t, "flags", commandsAndFlags)
}
