//go:build !linux

package dataplane

import "errors"

func pinThread(int) error { return errors.ErrUnsupported }
