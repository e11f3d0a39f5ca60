package audit

import (
	"fmt"
	"path/filepath"
	"sync"
)

// File is the log's name in the data directory of a gateway or a control plane.
const File = "audit.log"

// A Recorder is a log for a process that must go on without one. It is safe for
// concurrent use.
type Recorder struct {
	// Dir holds [File].
	Dir string
	// Failed is called when the log begins to fail.
	Failed func(error)
	// OnEntry, if set, is given each entry, also one that the log does not take.
	OnEntry func(Entry)

	mu              sync.Mutex
	log             *Log
	failing, closed bool
}

// Record appends entries, and opens the log first if it is not open yet.
func (r *Recorder) Record(entries ...Entry) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.closed {
		return
	}
	if r.OnEntry != nil {
		for _, e := range entries {
			r.OnEntry(e)
		}
	}
	var err error
	if r.log == nil {
		r.log, err = Open(filepath.Join(r.Dir, File))
	}
	if err == nil {
		err = r.log.Append(entries...)
	}
	if err != nil && !r.failing {
		r.Failed(fmt.Errorf("changes take effect, but go unrecorded: %w", err))
	}
	r.failing = err != nil
}

// Close syncs the log, and ends the recording.
func (r *Recorder) Close() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.closed = true
	if r.log != nil {
		if err := r.log.Close(); err != nil {
			r.Failed(err)
		}
	}
}
