package testbed

import (
	"os"
	"path/filepath"
	"strconv"
	"testing"
)

// Shared returns a path within ../shared, the outside inputs that lie beside the repository.
// If it is missing the test skips, or fails with CI=true, where a skip would go unnoticed.
func Shared(t testing.TB, name string) string {
	t.Helper()
	path := filepath.Join(Root(), "..", "shared", name)
	_, err := os.Stat(path)
	if err == nil {
		return path
	}
	inCI, _ := strconv.ParseBool(os.Getenv("CI")) // unset means false
	if inCI {
		t.Fatalf("with CI=true, ../shared/%s must lie beside the repository: %v", name, err)
	}
	t.Skipf("../shared/%s is not beside the repository: %v", name, err)
	return ""
}
