// Package atomicfile creates files that appear complete or not at all.
package atomicfile

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
)

// Create writes data to a new file at path. It never replaces a file: if one
// is there the error matches [fs.ErrExist].
func Create(path string, mode fs.FileMode, data []byte) error {
	return CreateFrom(path, mode, func(f *os.File) error {
		_, err := f.Write(data)
		return err
	})
}

// CreateFrom is like [Create] for content that fill writes.
func CreateFrom(path string, mode fs.FileMode, fill func(*os.File) error) error {
	dir := filepath.Dir(path)
	f, err := os.CreateTemp(dir, "."+filepath.Base(path)+".*")
	if err != nil {
		return err
	}
	defer func() { _ = os.Remove(f.Name()) }()
	if err := errors.Join(f.Chmod(mode), fill(f), f.Sync(), f.Close()); err != nil {
		return err
	}
	err = os.Link(f.Name(), path) // unlike a rename, fails if path exists
	if err != nil && !errors.Is(err, fs.ErrExist) {
		err = copyExclusive(f.Name(), path, mode) // a file system with no hard links
	}
	if err != nil {
		return err
	}
	syncDir(dir)
	return nil
}

// Replace puts the file at next, which is in the same directory and is
// already synced, in the place of path.
func Replace(path, next string) error {
	if err := os.Rename(next, path); err != nil {
		return err
	}
	syncDir(filepath.Dir(path))
	return nil
}

func syncDir(dir string) {
	if d, err := os.Open(dir); err == nil {
		_ = d.Sync() // not every system can sync a directory
		_ = d.Close()
	}
}

func copyExclusive(from, to string, mode fs.FileMode) error {
	src, err := os.Open(from)
	if err != nil {
		return err
	}
	defer src.Close()
	dst, err := os.OpenFile(to, os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode)
	if err != nil {
		return err
	}
	_, err = io.Copy(dst, src)
	if err = errors.Join(err, dst.Sync(), dst.Close()); err != nil {
		_ = os.Remove(to)
	}
	return err
}
