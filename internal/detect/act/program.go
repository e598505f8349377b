package act

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"time"
)

const programTimeout = 10 * time.Second

func checkProgram(path string) error {
	if _, err := exec.LookPath(path); err != nil && path != "" {
		return fmt.Errorf("--on-event takes one program, with no arguments and no shell: %w", err)
	}
	return nil
}

// head keeps the start of what a program prints.
type head struct{ text []byte }

func (h *head) Write(b []byte) (int, error) {
	const limit = 500
	h.text = append(h.text, b[:min(len(b), limit-len(h.text))]...)
	return len(b), nil
}

var secret = regexp.MustCompile(`^SKETCHTAP_\w*(TOKEN|SEED)=`)

// programTarget takes a program to act on its own host, as one that speaks to a local BGP daemon does.
func programTarget(path string) target {
	run := program(path)
	host, _ := os.Hostname() // without one, the path alone tells programs apart
	return target{name: "program", identity: host + " " + path, send: func(ctx context.Context, call *Call) error { return run(ctx, call.JSON()) }}
}

func program(path string) func(context.Context, []byte) error {
	return func(ctx context.Context, event []byte) error {
		ctx, cancel := context.WithTimeout(ctx, programTimeout)
		defer cancel()
		command, output := exec.CommandContext(ctx, path), new(head)
		command.Stdin, command.Stdout, command.Stderr = bytes.NewReader(event), output, output
		command.Env = slices.DeleteFunc(os.Environ(), secret.MatchString)
		// In a group of its own, it outlives a Ctrl-C, and its children do not outlive the timeout.
		command.SysProcAttr, command.WaitDelay = &syscall.SysProcAttr{Setpgid: true}, time.Second
		command.Cancel = func() error { return syscall.Kill(-command.Process.Pid, syscall.SIGKILL) }
		switch err := command.Run(); {
		case command.ProcessState != nil && command.ProcessState.Success():
			return nil
		case ctx.Err() != nil:
			return fmt.Errorf("%s took over %v, and was killed", path, programTimeout)
		default:
			return fmt.Errorf("%s: %w: %s", path, err, strings.TrimSpace(string(output.text)))
		}
	}
}
