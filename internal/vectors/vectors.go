// Package vectors lets tests read the issuers' published test data, which is
// kept outside the repository.
package vectors

import (
	"encoding/json"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"testing"
)

// Load returns the entries of the named file in $TOLLGATE_VECTORS, by default
// shared/vectors beside the checkout. It skips the test if the file is absent.
func Load[Entry any](t testing.TB, name string) []Entry {
	t.Helper()
	dir := os.Getenv("TOLLGATE_VECTORS")
	if dir == "" {
		dir = filepath.Join(Root(t), "..", "shared", "vectors")
	}
	raw, err := os.ReadFile(filepath.Join(dir, name))
	if errors.Is(err, fs.ErrNotExist) {
		t.Skipf("put %s in ../shared/vectors, or set TOLLGATE_VECTORS to its directory", name)
	}
	var file struct{ Vectors []Entry }
	if err = errors.Join(err, json.Unmarshal(raw, &file)); err != nil || len(file.Vectors) == 0 {
		t.Fatalf("no vectors in %s: %v", name, err)
	}
	return file.Vectors
}

// Root returns the directory of the checkout.
func Root(t testing.TB) string {
	t.Helper()
	dir, err := os.Getwd()
	for err == nil && dir != filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "go.mod")); err == nil {
			return dir
		}
		dir = filepath.Dir(dir)
	}
	t.Fatalf("no go.mod above the working directory (%v)", err)
	return ""
}
