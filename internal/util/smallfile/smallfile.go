// Package smallfile reads the files that an operator names, up to a limit, so
// that a wrong name cannot fill the memory. Start from [Read].
package smallfile

import (
	"fmt"
	"io"
	"os"
)

// Read returns the file at path, which may have up to limit bytes. An error
// names the file.
func Read(path string, limit int) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return ReadFrom(f, path, limit)
}

// ReadFrom is [Read] for what is already open.
func ReadFrom(r io.Reader, name string, limit int) ([]byte, error) {
	data, err := io.ReadAll(io.LimitReader(r, int64(limit)+1))
	if err == nil && len(data) > limit {
		return nil, fmt.Errorf("%s is larger than %g MiB", name, float64(limit)/(1<<20))
	}
	return data, err
}
