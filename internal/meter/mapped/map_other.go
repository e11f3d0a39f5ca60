//go:build !unix

package mapped

import (
	"errors"
	"os"
)

func mapFile(*os.File, int64, int) ([]byte, error) { return nil, errors.ErrUnsupported }
func unmapFile([]byte) error                       { return errors.ErrUnsupported }
func startWriting([]byte) error                    { return errors.ErrUnsupported }
func inodeOf(*os.File) (uint64, error)             { return 0, errors.ErrUnsupported }
