package atomicfile

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"testing"
)

func TestWholeOrNotAtAll(t *testing.T) {
	dir := t.TempDir()
	path := filepath.Join(dir, "file")
	if err := CreateFrom(path, 0o600, func(*os.File) error { return io.ErrShortWrite }); !errors.Is(err, io.ErrShortWrite) {
		t.Errorf("a failed write: got %v", err)
	}
	if err := Create(path, 0o640, []byte("first")); err != nil {
		t.Fatal(err)
	}
	for _, err := range []error{Create(path, 0o600, []byte("second")), copyExclusive(os.DevNull, path, 0o600)} {
		if !errors.Is(err, fs.ErrExist) {
			t.Errorf("a second file: got %v", err)
		}
	}
	data, _ := os.ReadFile(path)
	info, _ := os.Stat(path)
	if entries, _ := os.ReadDir(dir); string(data) != "first" || info.Mode() != 0o640 || len(entries) != 1 {
		t.Errorf("got %q with mode %v among %v", data, info.Mode(), entries)
	}
}
