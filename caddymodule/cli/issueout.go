package cli

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/tollgate-gateway/tollgate/internal/util/atomicfile"
	"github.com/tollgate-gateway/tollgate/internal/util/sheet"
)

// sheetWriter returns what writes the finished list. The only file that it
// replaces is the list itself: any other may be the sole record of some ids.
func (o *issueOptions) sheetWriter(cmd *cobra.Command) (func(*sheet.Sheet) error, error) {
	if o.out == "" || o.out == "-" {
		return func(s *sheet.Sheet) error { return s.Write(cmd.OutOrStdout()) }, nil
	}
	target, err := os.Stat(o.out)
	if errors.Is(err, fs.ErrNotExist) {
		if _, err := os.Stat(filepath.Dir(o.out)); err != nil {
			return nil, err
		}
		return func(s *sheet.Sheet) error { return createSheet(o.out, s) }, nil
	} else if err != nil {
		return nil, err
	}
	if !target.Mode().IsRegular() {
		return nil, fmt.Errorf("%s is not a file; name a new file", o.out)
	}
	if list, err := os.Stat(o.csv); err != nil || !os.SameFile(list, target) {
		return nil, fmt.Errorf("%s exists; name a new file, or give it as --csv too to renew its licenses", o.out)
	}
	return func(s *sheet.Sheet) error { return replaceSheet(o.out, s) }, nil
}

func createSheet(path string, s *sheet.Sheet) error {
	return atomicfile.CreateFrom(path, 0o600, func(f *os.File) error { return s.Write(f) })
}

func replaceSheet(path string, s *sheet.Sheet) error {
	path, err := filepath.EvalSymlinks(path)
	if err != nil {
		return err
	}
	next := path + "." + rand.Text()
	if err := createSheet(next, s); err != nil {
		return err
	}
	if err := os.Rename(next, path); err != nil {
		return errors.Join(err, os.Remove(next))
	}
	return nil
}
