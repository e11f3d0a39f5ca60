//go:build unix

package mapped

import (
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

func mapFile(file *os.File, offset int64, size int) ([]byte, error) {
	return unix.Mmap(int(file.Fd()), offset, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
}

func unmapFile(data []byte) error { return unix.Munmap(data) }

// startWriting hands the pages to the file, whose sync then waits for them.
func startWriting(data []byte) error { return unix.Msync(data, unix.MS_ASYNC) }

// inodeOf leaves out the device, whose number can change when a container starts again.
func inodeOf(file *os.File) (uint64, error) {
	info, err := file.Stat()
	if err != nil {
		return 0, err
	}
	return info.Sys().(*syscall.Stat_t).Ino, nil
}
