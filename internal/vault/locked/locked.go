// Package locked hands out memory that the garbage collector never copies and
// the kernel keeps out of swap.
//
// It calls memcall, the layer under memguard, because memguard answers a full
// RLIMIT_MEMLOCK by wiping every buffer and panicking. Here that is an error.
package locked

import (
	"fmt"
	"os"
	"sync/atomic"
	"unsafe"

	"github.com/awnumar/memcall"
)

var required atomic.Bool

// Require makes New fail from now on when it cannot lock. Until then New
// falls back to memory that may be swapped.
func Require() { required.Store(true) }

// Region is a run of whole pages outside the Go heap.
type Region struct {
	bytes   []byte
	lockErr error
}

// New returns at least size zeroed bytes.
func New(size int) (*Region, error) {
	page := os.Getpagesize()
	bytes, err := memcall.Alloc((size + page - 1) / page * page)
	if err != nil {
		return nil, fmt.Errorf("allocating memory for keys: %w", err)
	}
	r := &Region{bytes: bytes, lockErr: memcall.Lock(bytes)}
	if r.lockErr != nil && required.Load() {
		r.Free()
		return nil, fmt.Errorf("locking memory for keys (raise ulimit -l or LimitMEMLOCK): %w", r.lockErr)
	}
	return r, nil
}

// LockError says why the region is not locked, or is nil.
func (r *Region) LockError() error { return r.lockErr }

// Bytes is the region's memory, valid until Free.
func (r *Region) Bytes() []byte { return r.bytes }

// Words is the same memory as Bytes.
func (r *Region) Words() []uint64 {
	return unsafe.Slice((*uint64)(unsafe.Pointer(unsafe.SliceData(r.bytes))), len(r.bytes)/8)
}

// Free wipes and releases the region. It accepts nil and a second call.
func (r *Region) Free() {
	if r == nil || r.bytes == nil {
		return
	}
	clear(r.bytes)
	_ = memcall.Unlock(r.bytes) // Failing to release wiped pages exposes nothing.
	_ = memcall.Free(r.bytes)
	r.bytes = nil
}
