// Package checkout lets tests find the source tree that they run in.
package checkout

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync"
)

// Root returns the nearest directory with a go.mod, from the working one up.
func Root() (string, error) {
	dir, err := os.Getwd()
	for ; err == nil && dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "go.mod")); err == nil {
			return dir, nil
		}
	}
	return "", errors.Join(errors.New("no go.mod above the working directory"), err)
}

// Depend makes `go test` run the caller's package again when any file of the
// checkout changes. A test of a program that a subprocess has built needs it: Go
// caches a result by what the test process imports and opens, and sees no more.
// Go records that only while tests run, so a call from TestMain does not count.
func Depend() error { return listAll() }

// listAll opens each directory, for which Go notes every entry's size and time.
var listAll = sync.OnceValue(func() error {
	root, err := Root()
	if err != nil {
		return err
	}
	return filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() && path != root && strings.HasPrefix(entry.Name(), ".") {
			return filepath.SkipDir
		}
		return err
	})
})
