//go:build !linux

package agent

import "errors"

func allowedCPUs() []int { return nil }

func confineThreads([]int) error { return errors.ErrUnsupported }
