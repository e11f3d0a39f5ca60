package audit

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"sync"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/util/usd"
)

// syncEvery bounds what a power cut loses. A killed process loses nothing.
const syncEvery = time.Second

// A Log is safe for concurrent use. One process at a time may append.
type Log struct {
	path string
	file *os.File

	mu      sync.Mutex
	last    link
	size    int64
	torn    bool  // a failed write may have left bytes past size
	syncErr error // until an Append has reported it
	closed  bool

	synced  uint64
	stop    chan struct{}
	running sync.WaitGroup
}

// Open opens the log at path, and makes it if there is none. It reads only the
// end, and changes nothing: a last line that a crash left unfinished goes with
// the first [Log.Append].
func Open(path string) (*Log, error) {
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return nil, err
	}
	l := &Log{path: path, file: file, stop: make(chan struct{})}
	if err := errors.Join(file.Chmod(0o600), l.resume()); err != nil {
		_ = file.Close()
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	l.running.Go(l.keepSynced)
	return l, nil
}

func (l *Log) resume() error {
	head, err := readHead(l.path)
	if err != nil {
		return err
	}
	info, err := l.file.Stat()
	if err != nil {
		return err
	}
	tail := make([]byte, min(info.Size(), 2*maxLine))
	start := info.Size() - int64(len(tail))
	if _, err := l.file.ReadAt(tail, start); err != nil {
		return err
	}
	end := bytes.LastIndexByte(tail, '\n') + 1
	if len(tail)-end >= maxLine {
		return errors.New("it does not end like an audit log; move it away to start a new one")
	}
	// Continuing from the head keeps a loss at the end visible to [Read].
	l.last = head
	l.size = start + int64(end)
	l.torn = end < len(tail)
	if end > 0 {
		e, err := decode(tail[bytes.LastIndexByte(tail[:end-1], '\n')+1 : end])
		if errors.Is(err, ErrNewer) {
			return err
		}
		if e.Seq > head.Seq {
			l.last = link{Seq: e.Seq, Hash: e.Hash}
		}
	}
	l.synced = l.last.Seq
	return nil
}

// Append adds entries in one write. Texts are cut to 1,024 bytes. An error may
// also mean that earlier entries could not be synced to the disk.
func (l *Log) Append(entries ...Entry) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.appendLocked(entries...)
}

// AppendAfter calls first with the number that e is to have, and then appends e.
func (l *Log) AppendAfter(first func(seq uint64), e Entry) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	first(l.last.Seq + 1)
	return l.appendLocked(e)
}

// LastSeq returns the number of the latest entry.
func (l *Log) LastSeq() uint64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.last.Seq
}

func (l *Log) appendLocked(entries ...Entry) error {
	if l.closed {
		return os.ErrClosed
	}
	lines, last, err := chain(l.last, entries)
	if err == nil && l.torn {
		err = l.file.Truncate(l.size)
	}
	if err != nil {
		return err
	}
	_, err = l.file.Write(lines)
	l.torn = err != nil
	if l.torn {
		return err
	}
	l.last = last
	l.size += int64(len(lines))
	err, l.syncErr = l.syncErr, nil
	return err
}

// chain returns the lines that put entries after last, and their end.
func chain(last link, entries []Entry) (lines []byte, end link, err error) {
	for _, e := range entries {
		if e.Kind == "" || e.Cost < 0 || e.Cost > usd.Max {
			return nil, last, errors.New("an audit entry needs a kind, and a cost from zero to a billion dollars")
		}
		if e.Time.IsZero() {
			e.Time = time.Now()
		}
		e.Seq, e.Prev, e.Time = last.Seq+1, last.Hash, e.Time.UTC()
		line, hash, err := encode(e)
		if err != nil {
			return nil, last, err
		}
		last = link{Seq: e.Seq, Hash: hash}
		if lines == nil {
			lines = line
		} else {
			lines = append(lines, line...)
		}
	}
	return lines, last, nil
}

func (l *Log) keepSynced() {
	tick := time.NewTicker(syncEvery)
	defer tick.Stop()
	for {
		select {
		case <-l.stop:
			return
		case <-tick.C:
			err := l.sync()
			l.mu.Lock()
			l.syncErr = err
			l.mu.Unlock()
		}
	}
}

// sync moves the head only over entries that are on the disk.
func (l *Log) sync() error {
	l.mu.Lock()
	head := l.last
	l.mu.Unlock()
	if head.Seq == l.synced {
		return nil
	}
	head.Version = formatVersion
	data, err := json.Marshal(head)
	next := l.path + headSuffix + ".new"
	if err := errors.Join(err, l.file.Sync(), os.WriteFile(next, append(data, '\n'), 0o600)); err != nil {
		return err
	}
	if err := os.Rename(next, l.path+headSuffix); err != nil {
		return err
	}
	l.synced = head.Seq
	return nil
}

// Close syncs the log. Only the first call counts.
func (l *Log) Close() error {
	l.mu.Lock()
	closed := l.closed
	l.closed = true
	l.mu.Unlock()
	if closed {
		return nil
	}
	close(l.stop)
	l.running.Wait()
	return errors.Join(l.sync(), l.file.Close())
}
